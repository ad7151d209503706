# Models with indicators, for absorbed factors; and clusters in several ways. It also writes its
# data: a simulated panel whose workers and firms fall into two unconnected components.
source("common.R")
suppressMessages(library(sandwich))

set.seed(16)
panel <- expand.grid(year = 2011:2016, worker = 1:40)
panel <- panel[ifelse(panel$worker > 2, runif(nrow(panel)) < 0.8, panel$year == 2013), ]
rows <- nrow(panel)
firm <- ifelse(panel$worker > 30, sample(8:10, rows, TRUE), sample(1:7, rows, TRUE))
ability <- rnorm(40)[panel$worker]
premium <- rnorm(10)[firm]
panel <- transform(
  panel,
  region = paste0("r", (worker - 1) %/% 5), school = (worker * 7) %% 5 + 0.5,
  worker = sprintf("w%02d", worker), firm = sprintf("f%02d", firm),
  a = sample(c("p", "q", "r"), rows, TRUE), b = sample(c("u", "v"), rows, TRUE),
  x = round(rnorm(rows) + ability, 2), z = round(rnorm(rows, 50), 2),
  w = round(runif(rows, 0.5, 3), 2), n = sample(1:3, rows, TRUE)
)
noise <- rnorm(rows, sd = 1 + abs(panel$x) / 2)
panel$y <- round(60 + panel$x - panel$z / 2 + 2 * ability + premium + noise, 2)
write.csv(panel, "data/panel.csv", row.names = FALSE, quote = FALSE)

absorbed <- function(factors, weights = NULL) {
  indicators <- gsub("year", "factor(year)", factors)
  fit <- fit_lm("panel", paste("y ~ x + z +", indicators), weights)
  alone <- fit_lm("panel", paste("y ~", indicators), weights)
  slopes <- c("x", "z")
  errors <- function(covariance) unname(sqrt(diag(covariance)[slopes]))
  list(
    data = "panel", formula = paste("y ~ x + z |", factors), weights = weights,
    params = unname(coef(fit)[slopes]), bse = errors(vcov(fit)), df_resid = fit$df.residual,
    resid = unname(resid(fit)), rsquared = summary(fit)$r.squared,
    rsquared_adj = summary(fit)$adj.r.squared, fvalue = summary(fit)$fstatistic[[1]],
    rsquared_within = 1 - deviance(fit) / deviance(alone), llf = c(logLik(fit)),
    hc1 = errors(suppressWarnings(vcovHC(fit, "HC1"))),
    by_b_and_a = errors(vcovCL(fit, interaction(panel$a, panel$b), type = "HC1"))
  )
}

clustered <- function(formula, groups, weights = NULL) {
  fit <- fit_lm("panel", formula, weights)
  list(
    data = "panel", formula = formula, weights = weights, groups = groups,
    cov = unname(vcovCL(fit, panel[groups], type = "HC1"))
  )
}

write_answers(list(
  absorbed = list(
    absorbed("worker"), absorbed("worker", "w"), absorbed("year + worker", "w"),
    absorbed("worker + firm"), absorbed("worker + firm + year", "w"),
    absorbed("worker + firm:year"), absorbed("worker + region + firm")
  ),
  clustered = list(
    clustered("y ~ x + z", c("worker", "firm")),
    clustered("y ~ x + z + a", c("region", "year"), "w"),
    clustered("y ~ x + z", c("region", "worker")),
    clustered("y ~ x", c("worker", "firm", "year")),
    clustered("y ~ x + factor(year)", c("year", "a"))
  )
), "absorb")
