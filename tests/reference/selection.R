# Stepwise paths from step(), add1() and drop1(), and best subsets from leaps.
source("common.R")
library(leaps)

starting <- function(full, start) if (start == "full") full else update(full, . ~ 1)
labels_of <- function(fit) I(attr(terms(fit), "term.labels"))

by_criterion <- function(data, formula, criterion, direction, start, weights = NULL, keep = NULL) {
  full <- fit_lm(data, formula, weights)
  lower <- reformulate(c("1", keep))
  first <- if (start == "full") full else update(full, lower)
  k <- if (criterion == "aic") 2 else log(nobs(full))
  scope <- list(lower = lower, upper = formula(terms(full)))
  chosen <- step(first, scope, direction = direction, k = k, trace = 0)
  list(
    data = data, formula = formula, weights = weights, criterion = criterion,
    direction = direction, start = start, keep = I(as.character(keep)),
    moves = I(as.character(chosen$anova$Step[-1])), ssr = I(chosen$anova$`Resid. Dev`),
    df_resid = I(chosen$anova$`Resid. Df`), terms = labels_of(chosen),
    aic = AIC(chosen), bic = BIC(chosen)
  )
}

by_f <- function(data, formula, start, f_enter, f_remove, weights = NULL) {
  full <- fit_lm(data, formula, weights)
  fit <- starting(full, start)
  moves <- character()
  statistic <- numeric()
  repeat {
    out <- drop1(fit, test = "F")[-1, ]
    candidates <- add.scope(fit, terms(full))
    into <- if (length(candidates)) add1(fit, candidates, test = "F")[-1, ] else out[0, ]
    if (any(out$`F value` < f_remove)) {
      row <- out[which.min(out$`F value`), ]
      move <- paste("-", rownames(row))
    } else if (any(into$`F value` >= f_enter, na.rm = TRUE)) {
      row <- into[which.max(into$`F value`), ]
      move <- paste("+", rownames(row))
    } else break
    fit <- update(fit, paste(". ~ .", move))
    moves <- c(moves, move)
    statistic <- c(statistic, row$`F value`)
  }
  list(
    data = data, formula = formula, weights = weights, start = start, f_enter = f_enter,
    f_remove = f_remove, moves = I(moves), statistic = I(statistic), ssr = deviance(fit)
  )
}

subsets <- function(data, formula, weights = NULL, keep = NULL, intercept = TRUE) {
  full <- fit_lm(data, formula, weights)
  x <- model.matrix(full)[, labels_of(full)]
  found <- summary(regsubsets(
    x, model.response(model.frame(full)), nvmax = ncol(x), intercept = intercept,
    weights = if (is.null(weights)) rep(1, nrow(x)) else weights(full),
    force.in = if (length(keep)) match(keep, colnames(x))
  ))
  names <- setdiff(colnames(found$which), "(Intercept)")
  list(
    data = data, formula = formula, weights = weights, keep = I(as.character(keep)),
    terms = lapply(seq_along(found$rss), function(i) I(names[found$which[i, names]])),
    ssr = found$rss, cp = found$cp, rsquared = found$rsq, rsquared_adj = found$adjr2
  )
}

crossed <- "y ~ (a + b + c + x)^2 + log(z) + u"
write_answers(list(
  criteria = list(
    by_criterion("houses", "price ~ .", "aic", "both", "full"),
    by_criterion("houses", "price ~ .", "aic", "both", "empty"),
    by_criterion("houses", "price ~ .", "bic", "forward", "empty"),
    by_criterion("houses", "price ~ .", "bic", "backward", "full", keep = "tax"),
    by_criterion("trial", crossed, "aic", "both", "full"),
    by_criterion("trial", crossed, "aic", "both", "empty", weights = "w"),
    by_criterion("trial", crossed, "bic", "both", "empty", keep = "u"),
    by_criterion("trial", "y ~ a * b * c + poly(x, 3) + offset(z)", "bic", "backward", "full"),
    by_criterion("holes", "y ~ a * b + x * c + firm", "aic", "both", "full", weights = "w")
  ),
  f_rule = list(
    by_f("houses", "price ~ .", "empty", 4, 3.9),
    by_f("houses", "price ~ .", "empty", 2, 2),
    by_f("houses", "price ~ .", "full", 4, 3.9),
    by_f("trial", crossed, "empty", 2, 1.5, weights = "w"),
    by_f("holes", "y ~ a * b + x * c + firm", "full", 4, 3.9)
  ),
  subsets = list(
    subsets("houses", "price ~ ."),
    subsets("houses", "price ~ .", keep = c("tax", "bth")),
    subsets("houses", "price ~ 0 + .", intercept = FALSE),
    subsets("trial", "y ~ k + x + z + u + n + v", weights = "w")
  )
), "selection")
