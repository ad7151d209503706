source("common.R")
suppressMessages(library(lmtest))

case <- function(data, formula, by, weights = NULL) list(data = data, formula = formula, by = by, weights = weights)
cases <- list(
  case("houses", "price ~ flr + rms", "st"), case("houses", "price ~ 0 + flr + bdr", "con"),
  case("trial", "y ~ x + I(x^2) + c", "firm"), case("trial", "y ~ a * x + log(z)", "b", "w"),
  case("trial", "y ~ u + k + twin", "a"), case("holes", "y ~ x + z + offset(k)", "c"))

answers <- lapply(cases, function(k) {
  fit <- fit_lm(k$data, k$formula, k$weights)
  frame <- model.frame(fit)
  X <- model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE]
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  y <- model.response(frame) - offset
  w <- if (is.null(weights(fit))) rep(1, nobs(fit)) else weights(fit)
  group <- factor(load_data(k$data)[rownames(frame), k$by])

  # Each fold is refitted.
  validate <- function(folds) {
    predicted <- y
    for (fold in unique(folds)) {
      out <- folds == fold
      predicted[out] <- X[out, , drop = FALSE] %*% lm.wfit(X[!out, ], y[!out], w[!out])$coefficients
    }
    press <- sum(w * (y - predicted)^2)
    center <- if ("(Intercept)" %in% colnames(X)) weighted.mean(y, w) else 0
    list(predictions = unname(predicted + offset),
         row = c(press, sqrt(press / length(y)), mean(sqrt(w) * abs(y - predicted)),
                 1 - press / sum(w * (y - center)^2)))
  }
  chow <- anova(lm(y ~ 0 + X, weights = w), lm(y ~ 0 + X:group, weights = w))[2, ]

  # lmtest reads weights as counts, so it is given the whitened model.
  Xw <- X * sqrt(w)
  yw <- y * sqrt(w)
  Z <- scale(X[, colnames(X) != "(Intercept)"])
  products <- do.call(cbind, lapply(seq_len(ncol(Z)), function(j) Z * Z[, j]))
  triple <- function(test) unname(c(test$statistic, test$parameter, test$p.value))
  c(k, list(
    one_out = validate(seq_along(y)), folds = validate(group),
    chow = unname(unlist(chow[c("F", "Df", "Res.Df", "Pr(>F)")])),
    white = triple(bptest(yw ~ 0 + Xw, ~ Z + products)),
    breusch_godfrey = triple(bgtest(yw ~ 0 + Xw, order = 3))))
})

write_answers(list(validation = answers), "validation")
