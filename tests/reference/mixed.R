# Mixed models: lmerTest with pbkrtest and emmeans, and nlme for residual structures.
source("common.R")
suppressMessages({library(lmerTest); library(nlme); library(emmeans)})

rows_of <- function(data) {
  frame <- load_data(data)
  if (data == "field") frame[frame$most, ] else if (data == "oats") frame[-c(5, 6, 30), ]
  else if (data == "dental_growth") frame[-seq(3, 108, 7), ] else frame
}
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12), check.conv.singular = "ignore")
fit_lmer <- function(data, formula, reml = TRUE, weights = NULL) {
  frame <- rows_of(data)
  do.call(lmer, list(as.formula(formula), frame, REML = reml, control = tight,
                     weights = if (!is.null(weights)) frame[[weights]]))
}

random <- function(data, formula, reml = TRUE, weights = NULL) {
  fit <- fit_lmer(data, formula, reml, weights)
  table <- unname(coef(summary(fit)))
  parts <- as.data.frame(VarCorr(fit))
  effects <- as.data.frame(ranef(fit))
  list(data = data, formula = formula, reml = reml, weights = weights, llf = c(logLik(fit)),
       aic = AIC(fit), bic = BIC(fit), singular = isSingular(fit), params = table[, 1],
       bse = table[, 2], df = table[, 3], sds = sort(parts$sdcor[is.na(parts$var2)]),
       correlations = I(sort(parts$sdcor[!is.na(parts$var2)])), fitted = unname(head(fitted(fit), 8)),
       effects = head(sort(effects$condval), 8), effect_errors = tail(sort(effects$condsd), 8))
}

tests <- function(data, formula, factor, df) {
  fit <- fit_lmer(data, formula)
  table <- anova(fit, ddf = df)
  means <- suppressMessages(emmeans(fit, factor, lmer.df = df))
  columns <- function(x) unname(as.matrix(as.data.frame(x)[2:4]))
  list(data = data, formula = formula, factor = factor, df = tolower(df), statistic = table$`F value`,
       df_denom = table$DenDF, sequential = anova(fit, ddf = "lme4")$`F value`,
       means = columns(means), pairs = columns(pairs(means)))
}

profiled <- function(data, formula) {
  # lme4 interpolates between the points of a profile, and at its default spacing errs by 2%.
  limits <- confint(profile(fit_lmer(data, formula, FALSE), "theta_", delta = 0.05, maxpts = 500))
  list(data = data, formula = formula, lower = sort(unname(limits[, 1])), upper = sort(unname(limits[, 2])))
}

growth <- transform(rows_of("dental_growth"), visit = (age - 6) / 2)
by_age <- varIdent(form = ~ 1 | age)
structured <- function(residual, correlation = NULL, weights = NULL, child = FALSE) {
  fit <- if (child) {
    lme(distance ~ sex * age, growth, ~ 1 | child, correlation, weights,
        control = lmeControl(tolerance = 1e-12, msTol = 1e-12, msMaxIter = 500))
  } else {
    gls(distance ~ sex * age, growth, correlation, weights,
        control = glsControl(tolerance = 1e-12, msTol = 1e-12, msMaxIter = 500))
  }
  table <- unname(summary(fit)$tTable)
  list(formula = paste("distance ~ sex * age", if (child) "+ (1 | child)"), residual = residual,
       llf = c(logLik(fit)), aic = AIC(fit), params = table[, 1], bse = table[, 2])
}

split_plot <- "grain ~ variety * factor(nitrogen) + (1 | block / variety)"
slopes <- "distance ~ sex * age + (age | child)"
write_answers(list(
  random = list(
    random("oats", split_plot), random("oats", split_plot, reml = FALSE),
    random("dental_growth", slopes), random("dental_growth", "distance ~ age + (age || child)"),
    random("oats", "grain ~ nitrogen + (0 + variety | block)"),
    random("field", "y ~ x + c + (1 | block) + (1 | block:a) + (1 | block:b)"),
    random("trial", "y ~ x + a + (1 | firm) + (1 | plot)", weights = "w"),
    random("oats", "grain ~ nitrogen + (nitrogen | block) + (1 | variety)")
  ),
  tests = unlist(lapply(c("Satterthwaite", "Kenward-Roger"), function(df) list(
    tests("oats", "grain ~ variety + factor(nitrogen) + (1 | block / variety)", "variety", df),
    tests("dental_growth", "distance ~ sex + age + (age | child)", "sex", df),
    tests("field", "y ~ x + a + b + (1 | block) + (1 | block:a) + (1 | block:b)", "b", df)
  )), FALSE),
  profiled = list(profiled("oats", split_plot), profiled("dental_growth", "distance ~ age + (age || child)")),
  structured = list(
    structured("us(age | child)", corSymm(form = ~ visit | child), by_age),
    structured("cs(age | child)", corCompSymm(form = ~ 1 | child)),
    structured("csh(age | child)", corCompSymm(form = ~ 1 | child), by_age),
    structured("ar1(age | child)", corCAR1(form = ~ age | child)),
    structured("ar1h(C(age) | child)", corAR1(form = ~ visit | child), by_age),
    structured("diag(sex)", weights = varIdent(form = ~ 1 | sex), child = TRUE),
    structured("ar1(C(age) | child)", corAR1(form = ~ visit | child), child = TRUE)
  )
), "mixed")
