# Power, stationary points and calibration. Also writes the three synthetic data sets that it uses.
source("common.R")
suppressMessages(library(car))
options(contrasts = c("contr.sum", "contr.poly"))
set.seed(25)
keep <- function(x, name) write.csv(x, sprintf("data/%s.csv", name), row.names = FALSE, quote = FALSE)

cells <- expand.grid(a = paste0("a", 1:3), b = c("b1", "b2"), dose = c(1, 2, 4))
cells$mean <- round(10 + as.integer(cells$a) / 2 + cells$dose / 3 + rnorm(18), 1)
keep(cells, "planned_cells")

# The noncentrality comes from a whole experiment that has exactly the expected means.
power_case <- function(formula, in_r, sigma, n, alpha) {
  data <- cells[rep(seq_len(nrow(cells)), each = n), ]
  data$mean <- data$mean + seq_len(n) - (n + 1) / 2
  fit <- lm(as.formula(in_r), data)
  table <- Anova(fit, type = 3)
  table <- table[-c(1, nrow(table)), ]
  ncp <- table$`Sum Sq` / sigma^2
  critical <- qf(alpha, table$Df, fit$df.residual, lower.tail = FALSE)
  list(formula = formula, sigma = sigma, n = n, alpha = alpha, df = table$Df,
    df_denom = rep(fit$df.residual, nrow(table)), noncentrality = ncp,
    power = pf(critical, table$Df, fit$df.residual, ncp, lower.tail = FALSE))
}
power <- list(
  power_case("mean ~ a * b * dose", "mean ~ a * b * factor(dose)", 2, 4, 0.05),
  power_case("mean ~ a * b + I(dose)", "mean ~ a * b + dose", 3, 5, 0.01),
  power_case("mean ~ a / b", "mean ~ a / b", 2.5, 3, 0.1)
)
sizes <- lapply(list(c(0.8, 0.05, 2), c(0.95, 0.01, 9), c(0.5, 0.1, 3)), function(x) {
  means <- c(3, 4.5, 4, 6)
  found <- power.anova.test(4, NULL, var(means), x[3]^2, x[2], x[1])
  list(means = means, power = x[1], alpha = x[2], sigma = x[3], n = ceiling(found$n))
})

coded <- rbind(as.matrix(expand.grid(c(-1, 1), c(-1, 1), c(-1, 1))), 1.68 * diag(3), -1.68 * diag(3),
  matrix(0, 6, 3))
runs <- data.frame(x = 30 + 5 * coded[, 1], z = 200 + 40 * coded[, 2], v = 0.5 + 0.1 * coded[, 3],
  day = rep(c("d1", "d2"), 10), humidity = round(runif(20, 40, 70)), w = rep(1:4, 5))
runs$y <- round(80 + coded %*% c(2, -1, 1.5) - coded^2 %*% c(3, 2, 2.5) + coded[, 1] * coded[, 2] +
  (runs$day == "d2") + runs$humidity / 20 + rnorm(20, 0, 0.5), 2)[, 1]
keep(runs, "composite")

surface_case <- function(extra, weights = NULL, robust = FALSE) {
  formula <- paste("y ~ x + z + v + I(x^2) + I(z^2) + I(v^2) + x:z + x:v + z:v", extra)
  fit <- fit_lm("composite", formula, weights)
  B <- function(b) matrix(c(b["I(x^2)"], b["x:z"] / 2, b["x:v"] / 2, b["x:z"] / 2, b["I(z^2)"],
    b["z:v"] / 2, b["x:v"] / 2, b["z:v"] / 2, b["I(v^2)"]), 3)
  point <- function(b) -solve(2 * B(setNames(b, names(coef(fit)))), b[2:4])
  J <- numDeriv::jacobian(point, coef(fit), method = "complex")
  se <- sqrt(diag(J %*% (if (robust) sandwich::vcovHC(fit, "HC1") else vcov(fit)) %*% t(J)))
  at <- unname(point(coef(fit)))
  new <- data.frame(x = at[1], z = at[2], v = at[3], day = c("d1", "d2"), humidity = mean(runs$humidity))
  list(data = "composite", formula = formula, weights = weights, robust = robust, estimate = at,
    std_error = se, lower = at - qt(0.975, fit$df.residual) * se,
    eigenvalues = eigen(B(coef(fit)))$values, response = mean(predict(fit, new)))
}
surfaces <- list(surface_case(""), surface_case("+ day + humidity"), surface_case("", "w"),
  surface_case("", robust = TRUE))

assay <- data.frame(dose = rep(c(0.5, 1, 3, 10, 30, 60), 3))
assay$signal <- round(2 * assay$dose^0.9 * exp(rnorm(18, 0, 0.03)), 3)
assay$w <- round(1 / assay$dose, 4)
keep(assay, "assay")

calibration_case <- function(formula, y, weights = NULL, weight = 1, alpha = 0.05) {
  fit <- fit_lm("assay", formula, weights)
  solve_for <- function(column) sapply(y, function(reading) uniroot(function(x) {
    predict(fit, data.frame(dose = x), interval = "prediction", level = 1 - alpha,
      weights = weight)[, column] - reading
  }, c(0.5, 60), tol = 1e-13)$root)
  list(data = "assay", formula = formula, weights = weights, weight = weight, alpha = alpha, y = y,
    estimate = solve_for("fit"), lower = solve_for("upr"), upper = solve_for("lwr"))
}
library(splines)
calibration <- list(
  calibration_case("signal ~ dose", c(15, 40, 65)),
  calibration_case("signal ~ 0 + dose", c(15, 40), alpha = 0.1),
  calibration_case("signal ~ poly(dose, 2)", c(15, 40), weight = 3),
  calibration_case("signal ~ dose + I(dose^2)", c(15, 40), "w", 0.05),
  calibration_case("log(signal) ~ log(dose)", c(0.5, 3)),
  calibration_case("signal ~ ns(dose, df = 2)", c(15, 40)),
  calibration_case("signal ~ sqrt(dose) + offset(dose)", c(15, 40))
)

write_answers(list(power = power, sizes = sizes, surfaces = surfaces, calibration = calibration), "planning")
