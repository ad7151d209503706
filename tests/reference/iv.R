# Two-stage least squares from AER::ivreg, with sandwich's and clubSandwich's covariances.
source("common.R")
suppressMessages({library(AER); library(clubSandwich)})

if (!file.exists("data/markets.csv")) {
  set.seed(5)
  n <- 150
  m <- data.frame(
    town = sprintf("t%02d", rep(1:25, each = 6)), year = 2015:2020,
    g = sample(c("a", "b", "c"), n, TRUE), judge = sample(c("j1", "j2", "j3", "j4"), n, TRUE),
    x = rnorm(n, 5), z1 = rnorm(n), z2 = rnorm(n, 100), z3 = rnorm(n), w = runif(n, 0.5, 3)
  )
  u <- rnorm(n) * (1 + abs(m$z1)) / 2 + rep(rnorm(25), each = 6) / 2
  m$d <- 20 + m$z1 + (m$z2 - 100) + m$x / 2 + 2 * (m$judge == "j2") + u + rnorm(n)
  m$e <- 2 * m$z3 - m$z1 + u / 2 + rnorm(n)
  m$treated <- ifelse(2 * m$z3 + u > 0, "yes", "no")
  m$y <- 1 + m$x + m$d / 2 - m$e / 4 + (m$g == "b") + 2 * u
  numeric <- sapply(m, is.double)
  m[numeric] <- round(m[numeric], 3)
  m$z2[c(7, 40)] <- NA
  write.csv(m, "data/markets.csv", row.names = FALSE, quote = FALSE, na = "")
}
markets <- load_data("markets")

two_stages <- function(exogenous, endogenous, excluded, absorbed = NULL, weights = NULL) {
  known <- paste(c(exogenous, sprintf("factor(%s)", absorbed)), collapse = " + ")
  formula <- as.formula(sprintf("y ~ %s + %s | %s + %s", known, endogenous, known, excluded))
  fit <- do.call(ivreg, list(formula, data = markets, weights = if (!is.null(weights)) markets[[weights]]))
  shown <- !grepl("factor", names(coef(fit))) & (is.null(absorbed) | names(coef(fit)) != "(Intercept)")
  town <- markets[names(resid(fit)), "town"]
  errors <- function(covariance) I(unname(sqrt(diag(as.matrix(covariance)))[shown]))
  tests <- function(...) I(unname(summary(fit, diagnostics = TRUE, ...)$diagnostics[, 3]))
  hc1 <- function(model) vcovHC(model, type = "HC1")
  bar <- if (length(absorbed)) paste(" |", paste(absorbed, collapse = " + "))
  list(
    formula = paste0("y ~ ", exogenous, " + ", endogenous, bar),
    instruments = paste(endogenous, "~", excluded), weights = weights,
    params = I(unname(coef(fit)[shown])), bse = errors(vcov(fit)), sigma = fit$sigma,
    rsquared = summary(fit)$r.squared, resid = unname(head(resid(fit))),
    hc1 = errors(hc1(fit)), cluster = errors(vcovCL(fit, cluster = town, type = "HC1")),
    cr2 = errors(vcovCR(fit, town, "CR2")),
    tests = tests(), hc1_tests = tests(vcov. = hc1)
  )
}

cases <- list()
for (weights in list(NULL, "w")) {
  cases <- c(cases, list(
    two_stages("x", "d", "z1", NULL, weights),
    two_stages("x + g", "d", "z1 + z2 + judge", NULL, weights),
    two_stages("log(x)", "d + e", "z1 + z2 + z3", NULL, weights),
    two_stages("x", "treated", "z3 + I(z3^3)", NULL, weights),
    two_stages("g + x", "d + d:g", "z1 + z2 + z1:g + z2:g", NULL, weights),
    two_stages("x", "d", "z1 + z2", "town", weights),
    two_stages("x + g", "d + e", "z1 + z2 + z3", c("town", "year"), weights)
  ))
}
write_answers(list(iv = cases), "iv")
