# R's side of measure.py. For each round it prints seconds, extra bytes at the peak, and the answer.
globalCallingHandlers(packageNotFoundError = function(error) {
  cat("R's package", error$package, "\n")
  quit()
})
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[2]
text <- arguments[3]
read_column <- function(name) {
  path <- file.path(arguments[1], name)
  values <- readBin(path, "double", file.size(path) / 8)
  if (name %in% c("a", "b", "c", "arm", "visit")) sprintf("%s%03d", name, 0:max(values))[values + 1] else values
}
data <- as.data.frame(sapply(all.vars(as.formula(text)), read_column, simplify = FALSE))

fit <- function() {
  table <- coef(summary(lm(as.formula(text), data)))
  table[startsWith(rownames(table), "x"), 1:2]
}
unstructured <- function() {
  model <- nlme::gls(
    as.formula(text), transform(data, visit = factor(visit)),
    nlme::corSymm(form = ~ as.integer(visit) | patient), nlme::varIdent(form = ~ 1 | visit)
  )
  summary(model)$tTable[, 1:2]
}
if (task == "influence") fitted <- lm(as.formula(text), data)
for (package in list(anova = "car", subsets = "leaps", lmer = "lmerTest", gls = "nlme")[[task]]) invisible(loadNamespace(package))
call <- switch(task,
  fit = fit,
  cold = fit,
  lmer = function() coef(summary(suppressMessages(lmerTest::lmer(as.formula(text), data))))[, 1:2],
  gls = unstructured,
  anova = function() car::Anova(lm(as.formula(text), data), type = 2)[["Sum Sq"]],
  tukey = function() TukeyHSD(aov(as.formula(text), data))$a[, "p adj"],
  influence = function() influence.measures(fitted)$infmat[1:100, c("cook.d", "dfb.x0")],
  subsets = function() summary(leaps::regsubsets(as.formula(text), data, nvmax = ncol(data)))$rss
)

status <- "/proc/self/status"
memory <- function(field) {
  if (!file.exists(status)) return(NaN)
  1024 * as.numeric(gsub("\\D", "", grep(field, readLines(status), value = TRUE)))
}
cat("ready\n")
requests <- file("stdin", "r")
while (length(seconds <- as.numeric(readLines(requests, 1)))) {
  invisible(gc())
  if (file.exists(status)) cat("5", file = "/proc/self/clear_refs")
  before <- memory("VmRSS")
  times <- c()
  while (!length(times) || sum(times) < seconds) {
    start <- Sys.time()
    answer <- call()
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  cat(sprintf("%.17g", c(median(times), memory("VmHWM") - before, answer)), "\n")
  flush(stdout())
}
