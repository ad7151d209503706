# Means where only the labels show the nesting. Run from this folder: Rscript nesting.R
library(emmeans)
library(jsonlite)

set.seed(5)
sire <- rep(paste0("S", 1:7), times = c(5, 6, 4, 7, 5, 6, 7))
herd <- data.frame(
  line = c(S1 = "L2", S2 = "L1", S3 = "L1", S4 = "L3", S5 = "L2", S6 = "L1", S7 = "L3")[sire],
  sire = sire, age = rep(c("old", "young"), 20), x = round(rnorm(40), 2),
  w = round(runif(40, 1, 9), 1), y = round(rnorm(40), 2), row.names = NULL
)

answers <- function(formula) {
  fit <- lm(as.formula(formula), herd, weights = w)
  means <- function(factor) unname(as.matrix(summary(emmeans(fit, factor))[c("emmean", "SE")]))
  pairs <- summary(pairs(emmeans(fit, "sire")))
  list(
    formula = formula, data = herd, age = means("age"), line = means("line"), sire = means("sire"),
    pairs = unname(as.matrix(pairs[c("estimate", "SE", "p.value")]))
  )
}

formulas <- c("y ~ line + sire + age", "y ~ sire + line * age + x", "y ~ line / sire + age")
write_json(list(means = lapply(formulas, answers)), "nesting.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
