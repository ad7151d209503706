source("common.R")
suppressMessages({library(sandwich); library(car); library(MASS); library(nlme)})

case <- function(data, formula, weights = NULL) list(data = data, formula = formula, weights = weights)
models <- list(
  case("trial", "y ~ x + z"), case("trial", "y ~ x * a + log(z) + b"), case("trial", "y ~ a / c + x", "w"),
  case("trial", "y ~ 0 + x + z", "w"), case("trial", "y ~ poly(x, 3) + factor(k) + I(z^2)"),
  case("trial", "y ~ (a + c + x)^2"), case("houses", "price ~ ."),
  case("trial", "y ~ u + k + twin + x"), case("holes", "y ~ a * b"), case("trial", "y ~ x + offset(z)")
)
with_model <- function(cases, answer) lapply(cases, function(m) c(m, answer(do.call(fit_lm, m), m)))

fits <- with_model(models, function(fit, m) {
  s <- summary(fit)
  new <- load_data(m$data)[c(9, 2, 20), ]
  interval <- function(kind) unname(suppressWarnings(predict(fit, new, interval = kind, level = 0.9, weights = 2)))
  c(list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), conf_int = unname(confint(fit)),
         sigma = s$sigma, llf = c(logLik(fit)), aic = AIC(fit) - 2, bic = BIC(fit) - log(nobs(fit)),
         resid = unname(head(resid(fit))), fitted = unname(head(fitted(fit))),
         confidence = interval("confidence"), prediction = interval("prediction")),
    if (is.null(fit$offset)) list(rsquared = s$r.squared, rsquared_adj = s$adj.r.squared, fvalue = s$fstatistic[[1]]))
})

sandwiches <- unlist(lapply(c("HC0", "HC1", "HC2", "HC3", "cluster", "HAC"), function(kind) {
  with_model(models[1:3], function(fit, m) {
    covariance <- switch(kind,
      cluster = vcovCL(fit, load_data(m$data)$firm),
      HAC = NeweyWest(fit, lag = 3, prewhite = FALSE, adjust = FALSE),
      vcovHC(fit, kind))
    slopes <- diag(length(coef(fit)))[-1, ]
    list(kind = kind, cov = unname(covariance), fvalue = linearHypothesis(fit, slopes, vcov. = covariance)$F[2],
         type2 = head(Anova(fit, vcov. = covariance)$F, -1))
  })
}), recursive = FALSE)

hypotheses <- lapply(list("x = 0.4", c("x = 2 * z", "Intercept + 10 * x = 9")), function(text) {
  test <- linearHypothesis(fit_lm("trial", "y ~ x + z + a", "w"), sub("Intercept", "(Intercept)", text))
  list(text = I(text), statistic = test$F[2], pvalue = test$`Pr(>F)`[2], ssr = test$RSS[1])
})

generalised <- lapply(c(0.6, -0.3), function(rho) {
  fit <- gls(y ~ x + a, load_data("trial"), corAR1(rho, fixed = TRUE), varFixed(~z))
  list(rho = rho, params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
       llf = c(logLik(update(fit, method = "ML"))))
})

ridges <- lapply(c("y ~ x * a + z", "y ~ u + k + twin", "y ~ 0 + x + z"), function(formula) {
  penalties <- c(0.5, 3, 40)
  fit <- lm.ridge(as.formula(formula), load_data("trial"), lambda = penalties)
  list(data = "trial", formula = formula, penalties = penalties, params = unname(coef(fit)), gcv = unname(fit$GCV))
})

printed <- with_model(list(case("houses", "price ~ flr + rms + bdr + gar + st"), case("trial", "y ~ x + z + u", "w")),
  function(fit, m) {
    fit$call <- quote(lm())
    list(lines = capture.output(summary(fit))[-(1:4)])
  })

write_answers(list(fit = fits, robust = sandwiches, hypotheses = hypotheses, gls = generalised,
                   ridge = ridges, printed = lapply(printed, function(m) {
                     m$lines <- grep("^Signif|^---|^$", m$lines, value = TRUE, invert = TRUE)
                     m
                   })), "fit")
