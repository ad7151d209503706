# Spline and polynomial bases, and scale, on the rows of trial.csv and on new rows.
source("common.R")
library(splines)

trial <- transform(load_data("trial"), floored = pmax(x, 9.5), capped = pmin(x, 10.5))

basis <- function(term, r_term = term, beyond = FALSE) {
  fit <- lm(as.formula(paste("y ~", r_term)), trial)
  x <- if (beyond) c(-20, 3, 8, 10.2, 17, 40) else c(7, 8, 10.2, 12)
  new <- data.frame(x = x, z = seq(0.5, 2, along.with = x), v = rev(x) / 5,
                    floored = pmax(x, 9.5), capped = pmin(x, 10.5))
  list(formula = paste("y ~", term), columns = unname(head(model.matrix(fit), 6)),
       params = unname(coef(fit)), new = as.list(new),
       predicted = unname(suppressWarnings(predict(fit, new))))
}

write_answers(list(bases = list(
  basis("ns(x)", beyond = TRUE),
  basis("ns(x, 2)", beyond = TRUE),
  basis("ns(x, 4)", beyond = TRUE),
  basis("ns(x, df=9)", beyond = TRUE),
  basis("ns(x, knots=[11, 9])", "ns(x, knots = c(11, 9))", TRUE),
  basis("0 + ns(x, 4, intercept=True)", "0 + ns(x, 4, intercept = TRUE)", TRUE),
  basis("ns(x, 3, Boundary_knots=[8, 12])", "ns(x, 3, Boundary.knots = c(8, 12))", TRUE),
  basis("bs(x)"),
  basis("bs(x, degree=1)"),
  basis("bs(x, 7)"),
  basis("bs(x, knots=[9, 11], degree=2)", "bs(x, knots = c(9, 11), degree = 2)"),
  basis("0 + bs(x, 5, intercept=True)", "0 + bs(x, 5, intercept = TRUE)"),
  basis("bs(x, 5, Boundary_knots=[0, 20])", "bs(x, 5, Boundary.knots = c(0, 20))"),
  basis("bs(capped, 6)"),
  basis("bs(floored, 6)"),
  basis("poly(x, z, degree=2)", beyond = TRUE),
  basis("poly(x, z, v, degree=3)", beyond = TRUE),
  basis("polym(x, z, degree=2, raw=True)", "polym(x, z, degree = 2, raw = TRUE)", TRUE),
  basis("scale(x, ddof=1)", "scale(x)"),
  basis("scale(x, center=False, ddof=1)", "scale(x, center = FALSE)"),
  basis("scale(x, scale=False)", "scale(x, scale = FALSE)"),
  basis("scale(x, center=8, scale=2.5)"),
  basis("scale(x, center=8, ddof=1)", "scale(x, center = 8)")
)), "bases")
