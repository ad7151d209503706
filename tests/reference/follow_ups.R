source("common.R")
suppressMessages({library(car); library(emmeans); library(mvtnorm); library(sandwich); library(splines)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)

# Each case has the arguments of betahat's call, and the table that it must give.
model_of <- function(data, formula, weights = NULL, robust = NULL) {
  fit <- fit_lm(data, formula, weights)
  list(fit = fit, frame = load_data(data), vcov = if (is.null(robust)) vcov(fit, complete = FALSE) else vcovHC(fit, robust),
       case = list(data = data, formula = formula, weights = weights, robust = robust))
}
grid_of <- function(m, factor, by = NULL, at = list(), ...) {
  emmeans(m$fit, factor, by = by, at = at, data = m$frame, vcov. = m$vcov, ...)
}
tested <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  estimate <- names(table)[which(names(table) == "SE") - 1]
  unname(as.matrix(table[c(estimate, "SE", "t.ratio", "p.value", "lower.CL", "upper.CL")]))
}
case <- function(m, table, ...) c(m$case, list(arguments = Filter(length, list(...)), table = table))

additive <- model_of("trial", "y ~ a + b + x")
crossed <- model_of("trial", "y ~ a * b + log(z)", "w")
robust <- model_of("trial", "y ~ a * b + x", robust = "HC3")
holes <- model_of("holes", "y ~ a * b")
ancova <- model_of("trial", "y ~ b * x + a * log(z)")

planned <- list(first = c(3, -1, -1, -1) / 3, middle = c(0, 1, -1, 0), ends = c(1, 0, 0, -1))
contrast_case <- function(m, contrasts, by = NULL, adjust = "none", at = list()) {
  method <- if (identical(contrasts, "consecutive")) "consec" else contrasts
  table <- tested(contrast(grid_of(m, "b", by, at), method, adjust = adjust))
  case(m, table, factor = "b", contrasts = contrasts, by = by, adjust = adjust, at = at)
}
contrasts <- c(
  lapply(c("none", "holm", "bonferroni", "scheffe"), function(adjust) contrast_case(crossed, planned, "a", adjust)),
  list(contrast_case(additive, planned[1:2], adjust = "scheffe"), contrast_case(robust, "consecutive", "a"),
       contrast_case(holes, "consecutive", "a"), contrast_case(ancova, planned, at = list(x = 12)))
)

teeth <- transform(load_data("tooth_growth"), dose = factor(dose))
doses <- emmeans(lm(len ~ supp * dose, teeth), "dose", by = "supp")
trends <- list(list(table = tested(contrast(doses, as.data.frame(contr.poly(3, scores = c(0.5, 1, 2)))))))

# Genz's algorithm for three dimensions is deterministic, and good to 1e-12.
within <- function(q, correlation, df, two_sided) {
  below <- function(upper) pmvt(upper = upper, corr = correlation, df = df, algorithm = TVPACK(1e-12))[1]
  if (!two_sided) return(below(rep(q, nrow(correlation))))
  corners <- as.matrix(expand.grid(rep(list(c(1, -1)), nrow(correlation))))
  sum(apply(corners, 1, function(signs) prod(signs) * below(q * signs)))
}
dunnett_case <- function(m, factor, control = 1, alternative = "two-sided") {
  grid <- contrast(grid_of(m, factor), "trt.vs.ctrl", ref = control, adjust = "none")
  table <- tested(grid)
  chance <- function(q) within(q, cov2cor(vcov(grid)), df.residual(m$fit), alternative == "two-sided")
  signed <- switch(alternative, "two-sided" = abs(table[, 3]), less = -table[, 3], greater = table[, 3])
  table[, 4] <- 1 - sapply(signed, chance)
  margin <- table[, 2] * uniroot(function(q) chance(q) - 0.95, c(1, 5), tol = 1e-12)$root
  table[, 5:6] <- table[, 1] + cbind(if (alternative == "less") NA else -margin, if (alternative == "greater") NA else margin)
  case(m, table, factor = factor, control = levels(m$frame[[factor]])[control], alternative = alternative)
}
dunnett <- c(
  lapply(c("two-sided", "less", "greater"), function(side) dunnett_case(additive, "b", 2, side)),
  list(dunnett_case(model_of("trial", "y ~ b"), "b"), dunnett_case(robust, "b", 4),
       dunnett_case(model_of("plant_growth", "weight ~ group"), "group"))
)

# Correlations that are far from the product form, by Genz and Bretz's randomised method.
# This part takes minutes.
set.seed(1)
largest_t <- lapply(list(c(5, 8), c(7, 40), c(12, 25)), function(size) {
  count <- size[1]
  means <- diag(runif(count + 1, 0.3, 2)) + tcrossprod(matrix(rnorm(2 * count + 2, sd = 0.5), ncol = 2))
  correlation <- round(cov2cor(cbind(-1, diag(count)) %*% means %*% t(cbind(-1, diag(count)))), 3)
  q <- c(0.7, 1.5, 2.5, 3.5)
  tail <- function(lower) sapply(q, function(x) 1 - pmvt(rep(lower * x, count), rep(x, count), corr = correlation, df = size[2],
                                                         algorithm = GenzBretz(1e7, 2e-6))[1])
  list(correlation = correlation, df = size[2], q = q, two_sided = tail(-1), one_sided = tail(-Inf))
})

simple_case <- function(m, by, at = list()) {
  steps <- contrast(grid_of(m, "b", by, at), "consec")
  table <- t(sapply(split(seq_len(nrow(steps@linfct)), steps@grid[[by]]), function(rows) {
    test <- linearHypothesis(m$fit, steps@linfct[rows, ], vcov. = m$vcov)
    c(test$Df[2], test$Res.Df[2], test$F[2], test$`Pr(>F)`[2])
  }))
  case(m, unname(table), factor = "b", by = by, at = at)
}
simple_effects <- list(simple_case(crossed, "a"), simple_case(robust, "a"), simple_case(ancova, "x", list(x = c(8, 12))))

# emtrends takes one forward difference. Extrapolating two of them gives the derivative.
trend_grid <- function(m, x, by, at) {
  step <- function(delta) emtrends(m$fit, if (is.null(by)) "1" else by, x, at = at, data = m$frame, vcov. = m$vcov, delta.var = delta)
  grid <- step(1e-5)
  grid@linfct <- 2 * grid@linfct - step(2e-5)@linfct
  grid
}
slope_case <- function(m, x, by = NULL, at = list()) case(m, tested(trend_grid(m, x, by, at)), x = x, by = by, at = at)
curved <- model_of("trial", "y ~ a * poly(x, 3) + x:log(z) + c", robust = "HC1")
slopes <- list(
  slope_case(ancova, "x", "b"), slope_case(ancova, "z", "a"), slope_case(ancova, "z", at = list(z = 2)),
  slope_case(curved, "x", "a"), slope_case(curved, "x", "a", list(x = 11, z = 3)), slope_case(curved, "z"),
  slope_case(model_of("trial", "y ~ x * z + I(x^2)", "w"), "x", "z", list(z = c(1, 3))),
  slope_case(model_of("trial", "y ~ bs(x, df = 5) + z"), "x", "x", list(x = c(8, 10, 12)))
)
pair_case <- function(m, grid, ...) case(m, tested(pairs(grid, adjust = "bonferroni")), factor = "b", adjust = "bonferroni", ...)
logs <- model_of("trial", "log(z) ~ b + x", robust = "HC3")
roots <- model_of("trial", "sqrt(z) ~ b + x")
pairs <- list(
  pair_case(ancova, trend_grid(ancova, "x", "b", list()), slope = "x"),
  pair_case(ancova, grid_of(ancova, "b", at = list(x = 7)), at = list(x = 7)),
  pair_case(logs, grid_of(logs, "b", type = "response"), scale = "response"),
  pair_case(roots, regrid(grid_of(roots, "b")), scale = "response")
)
mean_case <- function(m, grid, ...) case(m, tested(grid)[, c(1, 2, 5, 6)], factor = "b", ...)
means <- c(
  lapply(c("log(z)", "log10(z)", "log2(z)", "sqrt(z)", "log(z + 2)"), function(response) {
    m <- model_of("trial", paste(response, "~ b + x"))
    mean_case(m, grid_of(m, "b", type = "response"), scale = "response")
  }),
  list(mean_case(ancova, grid_of(ancova, "b", "x", list(x = c(8, 12), z = 2)), at = list(x = c(8, 12), z = 2)),
       (function(m) mean_case(m, grid_of(m, "b", offset = log(1.5)), at = list(z = 1.5)))(model_of("trial", "y ~ b + offset(log(z))")))
)

lack_case <- function(data, formula, cells, weights = NULL) {
  m <- model_of(data, formula, weights)
  test <- anova(m$fit, fit_lm(data, cells, weights))
  case(m, c(test$F[2], test$Df[2], test$Res.Df[2], test$`Pr(>F)`[2]))
}
lack_of_fit <- list(
  lack_case("tooth_growth", "len ~ supp + log(dose)", "len ~ supp * factor(dose)"),
  lack_case("warp_breaks", "breaks ~ wool + tension", "breaks ~ wool * tension"),
  lack_case("trial", "y ~ poly(k, 2) + a", "y ~ factor(k) * a", "w"),
  lack_case("trial", "y ~ 0 + I((k - 2)^2) + offset(x)", "y ~ factor(k) + offset(x)")
)

# MASS::boxcox gives the profile at any power, but does not weight the response. With weights the
# profile is lm's log-likelihood plus the Jacobian.
box_cox <- lapply(list(list("warp_breaks", "breaks ~ wool * tension"), list("houses", "price ~ flr + rms + st"),
                       list("trial", "z ~ a + x", "w"), list("telephones", "mains ~ log(residents)")), function(own) {
  m <- do.call(model_of, own)
  fit <- update(m$fit, y = TRUE, qr = TRUE)
  profile <- function(power) MASS::boxcox(fit, power, plotit = FALSE, eps = 1e-9)$y
  if (!is.null(m$case$weights)) profile <- function(power) {
    transformed <- bcPower(fit$y, power)
    c(logLik(lm(transformed ~ 0 + model.matrix(fit), weights = weights(fit)))) + (power - 1) * sum(log(fit$y))
  }
  best <- optimize(profile, c(-3, 3), maximum = TRUE, tol = 1e-10)
  statistic <- function(power) 2 * (best$objective - profile(power))
  limit <- function(end) uniroot(function(p) statistic(p) - qchisq(0.95, 1), sort(c(best$maximum, end)), tol = 1e-12)$root
  tests <- c(statistic(0), statistic(1))
  c(m$case, list(power = best$maximum, interval = c(limit(-4), limit(4)), statistic = tests, p_value = pchisq(tests, 1, lower.tail = FALSE)))
})

write_answers(list(contrast = contrasts, trends = trends, dunnett = dunnett, largest_t = largest_t,
                   simple_effects = simple_effects, slopes = slopes, pairwise = pairs, marginal_means = means,
                   lack_of_fit = lack_of_fit, box_cox = box_cox), "follow_ups")
