# Generalised linear models and M-estimates, on simulated rows that this script also writes.
source("common.R")
suppressMessages({library(MASS); library(sandwich); library(car); library(emmeans); library(brglm2)})

set.seed(24)
n <- 90
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n, 1, 4), 2), a = rep(c("p", "q"), n / 2),
                b = sample(c("k", "l", "m"), n, TRUE), site = rep(1:15, each = 6),
                w = sample(1:4, n, TRUE), trials = sample(3:12, n, TRUE))
eta <- with(d, 0.5 * x + 0.4 * (a == "q") - 0.3 * (b == "m"))
d$yes <- rbinom(n, 1, plogis(eta))
d$hits <- rbinom(n, d$trials, plogis(eta - 1))
d$misses <- d$trials - d$hits
d$count <- rpois(n, d$z * exp(eta / 2 + 0.5))
d$wild <- rnbinom(n, mu = d$z * exp(eta + 1), size = 2)
d$size <- round(exp(eta / 2 + 2) * rgamma(n, 6, 6), 3)
d$heavy <- round(3 + 2 * eta + rt(n, 2), 3)
write.csv(d, "data/outcomes.csv", row.names = FALSE, quote = FALSE)
d <- load_data("outcomes")

tight <- glm.control(1e-15, 500)
plain <- function(x) unname(as.vector(x))
# A second fit starts at the optimum, so that its weights are those of its coefficients.
fit_glm <- function(formula, family, weights = NULL, ...) {
  arguments <- list(as.formula(formula), family, d, weights = if (!is.null(weights)) d[[weights]],
                    control = tight, ...)
  fit <- suppressWarnings(do.call(glm, arguments))
  for (again in 1:12) fit <- suppressWarnings(do.call(glm, c(arguments, list(start = coef(fit)))))
  fit
}
drops <- function(fit, type) plain(suppressMessages(Anova(fit, type = type))[["LR Chisq"]]) * summary(fit)$dispersion

glm_case <- function(formula, name, link, weights = NULL) {
  family <- get(switch(name, gamma = "Gamma", inverse_gaussian = "inverse.gaussian", name))(link = link)
  fit <- fit_glm(formula, family, weights)
  factors <- intersect(c("a", "b"), all.vars(as.formula(formula)))
  summed <- fit_glm(formula, family, weights,
                    contrasts = if (length(factors)) sapply(factors, function(f) "contr.sum", simplify = FALSE))
  list(formula = formula, family = name, link = link, weights = weights,
       params = plain(coef(fit)), bse = plain(sqrt(diag(vcov(fit)))), pvalues = plain(coef(summary(fit))[, 4]),
       deviance = deviance(fit), null_deviance = fit$null.deviance, scale = summary(fit)$dispersion,
       aic = AIC(fit), bic = BIC(fit), resid = plain(resid(fit))[1:8],
       type1 = plain(anova(fit)$Deviance[-1]), type2 = drops(fit, 2), type3 = drops(summed, 3),
       hc3 = plain(sqrt(diag(vcovHC(fit, "HC3")))),
       cluster = plain(sqrt(diag(vcovCL(fit, d$site, type = "HC0")))),
       influence = plain(cbind(hatvalues(fit), rstandard(fit), rstudent(fit), cooks.distance(fit),
                               dffits(fit), covratio(fit))[1:3, ]),
       dfbetas = plain(dfbetas(fit)[1, ]))
}

negative_binomial <- function(formula, weights = NULL) {
  fit <- do.call(glm.nb, list(as.formula(formula), d, weights = if (is.null(weights)) rep(1, n) else d[[weights]],
                              control = glm.control(1e-13, 200)))
  list(formula = formula, weights = weights, params = plain(coef(fit)), bse = plain(sqrt(diag(vcov(fit)))),
       theta = fit$theta, theta_error = fit$SE.theta, aic = AIC(fit), deviance = deviance(fit),
       null_deviance = fit$null.deviance)
}

firth <- function(formula, name, link) {
  fit <- glm(as.formula(formula), get(name)(link), d, method = "brglmFit", type = "MPL_Jeffreys",
             epsilon = 1e-12, maxit = 500)
  list(formula = formula, family = name, link = link, params = plain(coef(fit)), bse = plain(sqrt(diag(vcov(fit)))))
}

m_estimate <- function(psi, weights = NULL) {
  fit <- do.call(rlm, list(heavy ~ x + a * b, d, weights = if (is.null(weights)) rep(1, n) else d[[weights]],
                           psi = get(paste0("psi.", psi)), acc = 1e-13, maxit = 2000))
  list(psi = psi, weights = weights, params = plain(coef(fit)), bse = plain(coef(summary(fit))[, 2]),
       sigma = fit$s, final = plain(fit$w))
}

logit <- fit_glm("yes ~ x + I(x^2) + a * b", binomial())
means <- summary(emmeans(logit, "b", type = "response"))
ratios <- summary(pairs(emmeans(logit, "b", type = "response")), infer = TRUE)
follow_ups <- list(means = plain(as.matrix(means[c(2, 3, 5, 6)])), ratios = plain(as.matrix(ratios[c(2, 3, 5, 6)])),
                   vif = plain(suppressMessages(vif(logit))[, 1]))

write_answers(list(
  glm = list(
    glm_case("yes ~ x + a * b", "binomial", "logit"),
    glm_case("yes ~ x * a", "binomial", "cauchit", "w"),
    glm_case("cbind(hits, misses) ~ x + a * b", "binomial", "probit"),
    glm_case("cbind(hits, misses) ~ x + b", "binomial", "cloglog", "w"),
    glm_case("I(hits / trials) ~ x + a", "binomial", "log", "trials"),
    glm_case("cbind(hits, misses) ~ x + a", "quasibinomial", "logit"),
    glm_case("count ~ x + a * b + offset(log(z))", "poisson", "log"),
    glm_case("count ~ x + z", "poisson", "sqrt", "w"),
    glm_case("count ~ 0 + z + x", "poisson", "log"),
    glm_case("wild ~ x * a + offset(log(z))", "quasipoisson", "log", "w"),
    glm_case("size ~ x + a * b", "gamma", "inverse"),
    glm_case("size ~ x + b", "gamma", "identity", "w"),
    glm_case("size ~ z + a * b", "inverse_gaussian", "1/mu^2"),
    glm_case("size ~ x + b", "inverse_gaussian", "log", "w"),
    glm_case("size ~ x + a * b", "gaussian", "log", "w")),
  negative_binomial = list(negative_binomial("wild ~ x + a + offset(log(z))"), negative_binomial("wild ~ x * b", "w")),
  firth = list(firth("I(x > 0) ~ x + a", "binomial", "logit"), firth("I(yes * (b != 'm')) ~ x + b", "binomial", "probit"),
               firth("cbind(hits, misses) ~ x + b", "binomial", "cloglog"),
               firth("I(count * (b != 'm')) ~ x + b + offset(log(z))", "poisson", "log")),
  rlm = list(m_estimate("huber"), m_estimate("bisquare"), m_estimate("huber", "w")),
  follow_ups = list(follow_ups)), "glm")
