source("common.R")
suppressMessages({library(car); library(emmeans)})

table_case <- function(data, formula, types, weights = NULL) lapply(types, function(type) {
  old <- options(contrasts = c(if (type == 3) "contr.sum" else "contr.treatment", "contr.poly"))
  on.exit(options(old))
  fit <- fit_lm(data, formula, weights)
  table <- if (type == 1) anova(fit) else suppressMessages(Anova(fit, type = type))
  table <- table[rownames(table) != "(Intercept)" & table$Df > 0, ]
  list(data = data, formula = formula, weights = weights, type = type, df = table$Df,
       sum_sq = table$`Sum Sq`, p_value = table$`Pr(>F)`)
})
tables <- c(
  table_case("trial", "y ~ a * b", 1:3), table_case("trial", "y ~ a * b + c * x", 1:3, "w"),
  table_case("trial", "y ~ a * c * x", 1:3), table_case("trial", "y ~ x * z + a", 1:3),
  table_case("trial", "y ~ a / b", 1:3), table_case("trial", "y ~ a / x", 1:3),
  table_case("trial", "y ~ a * poly(x, 2)", 1:3), table_case("trial", "y ~ 0 + a + c + x", 1:3),
  table_case("trial", "y ~ 0 + x + a", 1), table_case("trial", "y ~ a / plot", 1:2),
  table_case("trial", "y ~ u + k + twin + a", 1:2), table_case("holes", "y ~ a * b + x", 1:2),
  table_case("peas", "crop ~ block + nitrogen * phosphate * potash", 1:2),
  table_case("warp_breaks", "breaks ~ wool * tension", 1:3), table_case("plant_growth", "weight ~ group", 1)
)

means_case <- function(data, formula, factor, by = NULL, adjust = "tukey", weights = NULL) {
  fit <- fit_lm(data, formula, weights)
  grid <- suppressMessages(emmeans(fit, factor, by = by, data = load_data(data)))
  means <- summary(grid)
  pairs <- summary(pairs(grid, adjust = adjust), infer = TRUE)
  list(data = data, formula = formula, weights = weights, factor = factor, by = by, adjust = adjust,
       means = unname(as.matrix(means[c("emmean", "SE", "lower.CL", "upper.CL")])),
       pairs = unname(as.matrix(pairs[c("estimate", "SE", "lower.CL", "upper.CL")])), p_value = I(pairs$p.value))
}
adjustments <- c("tukey", "holm", "bonferroni", "scheffe", "none")
means <- c(
  lapply(adjustments, function(adjust) means_case("trial", "y ~ a + b + x", "b", adjust = adjust)),
  lapply(adjustments, function(adjust) means_case("holes", "y ~ a * b", "b", "a", adjust)),
  list(means_case("trial", "y ~ a * c + log(z) + poly(x, 2)", "a", weights = "w"),
       means_case("trial", "y ~ a * x + c + offset(z)", "a", "c"), means_case("holes", "y ~ a * b", "b"),
       means_case("trial", "y ~ a / plot", "a"))
)

nested <- anova(fit_lm("trial", "y ~ x", "w"), fit_lm("trial", "y ~ x + a", "w"), fit_lm("trial", "y ~ poly(x, 2) + a * c", "w"))

unequal <- lapply(list(c("trial", "y ~ b"), c("warp_breaks", "breaks ~ tension")), function(m) {
  data <- load_data(m[1])
  formula <- as.formula(m[2])
  welch <- oneway.test(formula, data)
  levene <- function(center) unlist(leveneTest(formula, data, center = center)[1, 2:3], use.names = FALSE)
  groups <- split(data[[all.vars(formula)[1]]], data[[all.vars(formula)[2]]])
  # Games-Howell is Welch's t test of each pair, referred to the studentised range.
  howell <- t(combn(length(groups), 2, function(pair) {
    test <- t.test(groups[[pair[1]]], groups[[pair[2]]])
    c(test$statistic, test$parameter, ptukey(abs(test$statistic) * sqrt(2), length(groups), test$parameter, lower.tail = FALSE))
  }))
  list(data = m[1], formula = m[2], welch = unname(c(welch$statistic, welch$parameter, welch$p.value)),
       median = levene(median), mean = levene(mean), howell = unname(howell))
})

effects <- model.tables(aov(breaks ~ wool * tension, load_data("warp_breaks")))$tables

write_answers(list(tables = tables, means = means, unequal = unequal,
                   nested = list(list(table = unname(as.matrix(nested)))),
                   effects = list(lapply(effects, function(table) c(t(table))))), "anova")
