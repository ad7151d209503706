source("common.R")
suppressMessages({library(car); library(lmtest)})

case <- function(data, formula, weights = NULL) list(data = data, formula = formula, weights = weights)
fit_of <- function(k) fit_lm(k$data, k$formula, k$weights)
each <- function(cases, answer) lapply(cases, function(k) c(k, answer(fit_of(k), k)))
weights_of <- function(fit) if (is.null(weights(fit))) rep(1, nobs(fit)) else weights(fit)
kept <- function(fit) model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE]

houses <- case("houses", "price ~ flr + rms + bdr + gar + st")
origin <- case("houses", "price ~ 0 + flr + rms + bdr")
weighted <- case("trial", "y ~ x + log(z) + u", "w")
aliased <- case("trial", "y ~ u + k + twin + x")

influence <- each(
  list(houses, origin, weighted, aliased, case("insurance", "premium ~ 1"),
       case("houses", "price ~ flr + offset(rms)", "lot"), case("plant_growth", "weight ~ group")),
  function(fit, k) lapply(list(
    leverage = hatvalues(fit), standardized = rstandard(fit), studentized = rstudent(fit),
    cooks_d = cooks.distance(fit), dffits = dffits(fit), covratio = covratio(fit),
    dfbetas = dfbetas(fit)), unname))

inflation <- each(
  list(houses, weighted, case("trial", "y ~ a + b + x + z"), case("trial", "y ~ a * x + firm", "w"),
       case("trial", "y ~ poly(x, 3) + u * z"), case("holes", "y ~ a + b + a:c + c")),
  function(fit, k) {
    found <- suppressMessages(vif(fit))
    if (is.matrix(found)) list(vif = unname(found[, 1]), df = unname(found[, 2]))
    else list(vif = unname(found), df = rep(1, length(found)))
  })

# Belsley, Kuh and Welsch's table, from its definition.
belsley <- function(columns) {
  parts <- svd(sweep(columns, 2, sqrt(colSums(columns^2)), "/"))
  shares <- sweep(parts$v^2, 2, parts$d^2, "/")
  unname(cbind(parts$d^2, parts$d[1] / parts$d, t(shares / rowSums(shares))))
}
collinearity <- each(list(houses, origin, weighted, aliased), function(fit, k) {
  w <- weights_of(fit)
  columns <- kept(fit)
  varying <- columns[, colnames(columns) != "(Intercept)"]
  centred <- sweep(varying, 2, colSums(varying * w) / sum(w))
  list(uncentred = belsley(columns * sqrt(w)), centred = belsley(centred * sqrt(w)))
})

correlations <- each(list(houses, origin, weighted), function(fit, k) {
  columns <- model.matrix(fit)
  columns <- cbind(columns[, colnames(columns) != "(Intercept)"], model.response(model.frame(fit)))
  found <- cov.wt(columns, weights_of(fit), cor = TRUE, method = "ML")
  inverse <- solve(found$cor)
  last <- ncol(columns)
  std <- sqrt(diag(found$cov) * nobs(fit) / (nobs(fit) - 1))
  lapply(list(
    mean = found$center, std = std, matrix = found$cor, partial = -cov2cor(inverse)[last, -last],
    multiple = sqrt(1 - 1 / inverse[last, last]),
    standardized = tail(coef(fit), last - 1) * std[-last] / std[last]), unname)
})

# lmtest reads weights as counts, so it is given the whitened model.
checks <- each(
  list(houses, origin, weighted, aliased, case("insurance", "premium ~ claims"),
       case("anareg", "y ~ x"), case("two_responses", "y ~ x1"), case("holes", "y ~ a * b + x"),
       case("telephones", "sqrt(mains) ~ sqrt(residents)"), case("warp_breaks", "breaks ~ wool + tension")),
  function(fit, k) {
    root <- sqrt(weights_of(fit))
    columns <- kept(fit)
    varying <- columns[, colnames(columns) != "(Intercept)"]
    X <- columns * root
    y <- model.response(model.frame(fit)) * root
    f <- fitted(fit)
    reset <- if (is.null(k$weights)) {
      found <- resettest(y ~ 0 + X)
      c(found$statistic, found$p.value)
    } else {
      unlist(anova(lm(y ~ 0 + X), lm(y ~ 0 + X + I(root * f^2) + I(root * f^3)))[2, c("F", "Pr(>F)")])
    }
    pair <- function(test) unname(c(test$statistic, test$p.value))
    worst <- outlierTest(fit, cutoff = Inf, n.max = 1)
    list(
      constant_variance = pair(bptest(y ~ 0 + X, ~varying)),
      normality = pair(shapiro.test(weighted.residuals(fit))),
      independence = pair(dwtest(y ~ 0 + X, alternative = "two.sided", iterations = 100)),
      linearity = unname(reset),
      outliers = unname(c(worst$rstudent, min(worst$bonf.p, 1, na.rm = TRUE))))
  })

shapiro <- lapply(c(3, 4, 5, 6, 11, 12, 120), function(size) {
  found <- shapiro.test(load_data("trial")$z[1:size])
  list(size = size, statistic = unname(found$statistic), p_value = found$p.value)
})

partial <- lapply(list(case("trial", "x + a"), case("trial", "u + k + twin", "w"), case("holes", "1")), function(k) {
  found <- lapply(list(c("y", "v"), c("y", "z"), c("v", "z")), function(pair) {
    fit <- fit_lm(k$data, paste(pair[1], "~", k$formula, "+", pair[2]), k$weights)
    left <- sapply(pair, function(name) weighted.residuals(fit_lm(k$data, paste(name, "~", k$formula), k$weights)))
    test <- coef(summary(fit))[pair[2], ]
    unname(c(cov2cor(crossprod(left))[1, 2], test[3], df.residual(fit), test[4]))
  })
  c(k, list(table = do.call(rbind, found)))
})

write_answers(list(influence = influence, vif = inflation, collinearity = collinearity,
                   correlations = correlations, checks = checks, shapiro = shapiro, partial = partial),
              "diagnostics")
