# Least squares under inequalities, by quadprog. Writes inequalities.json.
data <- read.csv("data/trial.csv", stringsAsFactors = TRUE)
solved <- function(formula, text, rows, values, equalities = 0, weights = NULL) {
  x <- model.matrix(as.formula(formula), data)
  w <- if (is.null(weights)) 1 else data[[weights]]
  found <- quadprog::solve.QP(crossprod(x, w * x), crossprod(x, w * data$y), t(rows), values, equalities)
  list(
    formula = formula, data = "trial", weights = weights, text = text, params = found$solution,
    ssr = sum(w * (data$y - x %*% found$solution)^2), binding = sum(found$iact > 0)
  )
}
unit <- function(width, ...) diag(width)[c(...), , drop = FALSE]
cases <- list(
  solved("y ~ x + z + v", "x <= 0, z <= 0, v <= 0", -unit(4, 2:4), c(0, 0, 0)),
  solved("y ~ x + z + v", "x >= 2, z >= -9, v >= 1", unit(4, 2:4), c(2, -9, 1), weights = "w"),
  solved(
    "y ~ x + z + v", "x + z + v = 1, x >= 0, z >= 0, v >= 0",
    rbind(c(0, 1, 1, 1), unit(4, 2:4)), c(1, 0, 0, 0), 1
  ),
  solved(
    "y ~ b + x", "0 >= b[T.b2] >= b[T.b3] >= b[T.b4]",
    rbind(c(0, -1, 0, 0, 0), c(0, 1, -1, 0, 0), c(0, 0, 1, -1, 0)), c(0, 0, 0)
  )
)
text <- jsonlite::toJSON(list(fits = cases), auto_unbox = TRUE, digits = NA, null = "null")
writeLines(text, "inequalities.json")
