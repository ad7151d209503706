# Error strata, repeated measures and MANOVA. Also writes the two synthetic data sets that it uses.
source("common.R")
suppressMessages({library(car); library(afex); library(emmeans); library(lme4)})
options(contrasts = c("contr.sum", "contr.poly"))
emm_options(msg.interaction = FALSE)

set.seed(15)
effect <- function(sd, ...) { g <- interaction(..., drop = TRUE); rnorm(nlevels(g), 0, sd)[g] }
field <- expand.grid(c = c("c1", "c2"), b = paste0("b", 1:4), a = paste0("a", 1:3), block = 1:4)
field <- within(field, {
  x <- round(rnorm(96, 10, 2), 2)
  plot <- paste0(block, a)
  y <- round(30 + as.integer(a) + 0.4 * x + effect(4, block) + effect(2, block, a) +
    effect(2, block, b) + effect(1.5, block, a, b) + rnorm(96), 2)
  # Rows that the unbalanced cases keep.
  most <- runif(96) > 0.1
  few <- runif(96) > 0.6
})
write.csv(field[sample(96), ], "data/field.csv", row.names = FALSE, quote = FALSE)

people <- data.frame(
  id = sprintf("s%02d", 1:23), group = rep(c("g1", "g2", "g3"), c(10, 7, 6)),
  sex = rep(c("f", "m", "m"), length.out = 23), age = sample(20:70, 23)
)
visits <- merge(people, expand.grid(time = paste0("t", 1:4), task = paste0("k", 1:3)))
visits$y <- with(visits, round(50 + 0.1 * age + effect(3, id) + effect(1, group, time) +
  as.integer(time) * effect(1, id) + effect(1, id, task) + rnorm(276), 2))
visits$most <- runif(276) > 0.015
write.csv(visits[sample(276), ], "data/visits.csv", row.names = FALSE, quote = FALSE)

rows_of <- function(data, subset) {
  frame <- load_data(data)
  for (name in intersect(c("block", "nitrogen"), names(frame))) frame[[name]] <- factor(frame[[name]])
  if (is.null(subset)) frame else frame[frame[[subset]], ]
}
fit_aov <- function(data, formula, subset = NULL) {
  suppressWarnings(do.call(aov, list(as.formula(formula), rows_of(data, subset))))
}

strata <- function(data, formula, subset = NULL) {
  fit <- fit_aov(data, formula, subset)
  tables <- lapply(summary(fit), `[[`, 1)
  column <- function(name) unlist(lapply(tables, function(t) if (is.null(t[[name]])) rep(NA, nrow(t)) else t[[name]]), use.names = FALSE)
  list(
    data = data, formula = formula, subset = subset,
    stratum = I(rep(sub("Error: ", "", names(tables)), sapply(tables, nrow))),
    term = I(trimws(unlist(lapply(tables, rownames), use.names = FALSE))),
    df = column("Df"), sum_sq = column("Sum Sq"), mean_sq = column("Mean Sq"),
    statistic = column("F value"), p_value = column("Pr(>F)")
  )
}
designs <- c(
  "y ~ a * b * c + Error(block / a / b)", "y ~ a * b + Error(block / (a * b))",
  "y ~ a * b * c + Error(block / (a * b * c))", "y ~ I(x) + a * b + Error(block / a)",
  "y ~ a * I(x) + c + Error(block / (a + b))", "y ~ block + a * b + Error(plot)",
  "y ~ a * c + Error(plot + b)", "y ~ c + Error(block * a * b)", "y ~ 0 + a + b + Error(block / a)",
  "y ~ 1 + Error(block / a / b)", "y ~ block + a / b + Error(block / a)"
)
strata_cases <- c(
  list(
    strata("oats", "grain ~ variety * nitrogen + Error(block / variety)"),
    strata("peas", "crop ~ nitrogen * phosphate * potash + Error(block)")
  ),
  unlist(lapply(list(NULL, "most", "few"), function(s) lapply(designs, strata, data = "field", subset = s)), FALSE)
)

residuals_of <- function(formula, subset = NULL) {
  parts <- proj(fit_aov("field", formula, subset))
  list(formula = formula, subset = subset, resid = unname(parts[[length(parts)]][, "Residuals"]))
}

# In a balanced layout REML equals the method of moments, where no estimate is negative.
reml <- function(data, formula, mixed, groups) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12))
  found <- as.data.frame(VarCorr(lmer(as.formula(mixed), rows_of(data, NULL), control = control)))
  list(data = data, formula = formula, variance = found$vcov[match(groups, found$grp)])
}

# The definition, with dense matrices: each residual sum of squares equals its expectation.
moments <- function(fixed, errors, subset) {
  frame <- rows_of("field", subset)
  hat <- function(m) { s <- svd(m); tcrossprod(s$u[, s$d > 1e-8, drop = FALSE]) }
  z <- c(lapply(errors, function(e) model.matrix(as.formula(paste("~ 0 +", e)), frame)), list(diag(nrow(frame))))
  p <- lapply(Reduce(cbind, z, matrix(1, nrow(frame)), accumulate = TRUE), hat)
  x <- model.matrix(as.formula(paste("~", fixed)), frame)
  q <- lapply(seq_along(z), function(s) { own <- p[[s + 1]] - p[[s]]; own - hat(own %*% x) })
  traces <- sapply(z, function(zj) sapply(q, function(qs) sum(zj * (qs %*% zj))))
  list(
    formula = sprintf("y ~ %s + Error(%s)", fixed, paste(errors, collapse = " + ")), subset = subset,
    variance = solve(traces, sapply(q, function(qs) sum(frame$y * (qs %*% frame$y))))
  )
}

follow_up <- function(fit, factor, by, ...) {
  means <- suppressMessages(emmeans(fit, factor, by = by, ...))
  columns <- function(s, estimate) list(estimate = s[[estimate]], std_error = s$SE, df = s$df)
  list(
    factor = factor, by = by, means = columns(summary(means), "emmean"),
    pairs = columns(summary(pairs(means)), "estimate")
  )
}
strata_means <- function(formula, factor, by = NULL) {
  c(list(formula = formula), follow_up(fit_aov("field", formula), factor, by))
}

fit_afex <- function(between, within, covariate, subset, type = 3) {
  frame <- rows_of("visits", subset)
  cells <- tapply(frame$y, list(frame$id, interaction(frame[within])), length)
  frame <- droplevels(frame[frame$id %in% rownames(na.omit(cells)), ])
  frame$age <- frame$age - mean(tapply(frame$age, frame$id, mean))
  parts <- c(between, covariate, sprintf("Error(id / (%s))", paste(within, collapse = " * ")))
  formula <- as.formula(paste("y ~", paste(parts, collapse = " + ")))
  suppressMessages(suppressWarnings(aov_car(formula, frame, mean, type = type, factorize = FALSE)))
}
four_tests <- function(h, e, df, df_resid) {
  roots <- Re(eigen(qr.coef(qr(e), h), symmetric = FALSE)$values)
  tests <- list(pillai = stats:::Pillai, wilks = stats:::Wilks, hotelling = stats:::HL, roy = stats:::Roy)
  lapply(tests, function(test) { s <- unname(test(roots, df, df_resid)); c(s, pf(s[2], s[3], s[4], lower.tail = FALSE)) })
}
by_test <- function(rows) sapply(names(rows[[1]]), function(test) unname(t(sapply(rows, `[[`, test))), simplify = FALSE)

repeated <- function(formula, between, within, type, covariate = NULL, subset = NULL) {
  fit <- fit_afex(between, within, covariate, subset, type)
  tables <- sapply(c(none = "none", gg = "GG", hf = "HF"), simplify = FALSE, function(correction) {
    t <- suppressWarnings(anova(fit, correction = correction, es = c("pes", "ges")))
    list(
      df = t$`num Df`, df_denom = t$`den Df`, statistic = t$F, p_value = t$`Pr(>F)`,
      partial_eta_sq = t$pes, generalized_eta_sq = t$ges
    )
  })
  a <- fit$Anova
  terms <- setdiff(a$terms, "(Intercept)")
  s <- suppressWarnings(summary(a, multivariate = FALSE))
  # On the contrasts themselves: given all the cells, R's second-order term counts those instead.
  mauchly <- lapply(rownames(s$sphericity.tests), function(term) {
    scores <- fit$lm$residuals %*% qr.Q(qr(a$P[[term]]))
    mauchly.test(lm(scores ~ 0 + model.matrix(fit$lm)))
  })
  list(
    formula = formula, type = type, subset = subset, terms = I(terms), anova = tables,
    sum_sq = unname(s$univariate.tests[terms, "Sum Sq"]),
    sphericity_terms = I(rownames(s$sphericity.tests)),
    sphericity = list(
      statistic = unname(s$sphericity.tests[, 1]), p_value = sapply(mauchly, `[[`, "p.value"),
      gg = unname(s$pval.adjustments[, "GG eps"]), hf = unname(s$pval.adjustments[, "HF eps"])
    ),
    multivariate = by_test(lapply(terms, function(t) four_tests(a$SSP[[t]], a$SSPE[[t]], a$df[[t]], a$error.df)))
  )
}
both <- c("time", "task")
repeated_cases <- unlist(recursive = FALSE, lapply(2:3, function(type) list(
  repeated("y ~ time", NULL, "time", type),
  repeated("y ~ group * sex * time", "group * sex", "time", type),
  repeated("y ~ group + sex + time + task", "group + sex", both, type, subset = "most"),
  repeated("y ~ group * task + I(age)", "group", "task", type, "age"),
  repeated("y ~ group * I(age) * time * task", "group * age", both, type, subset = "most")
)))
repeated_means <- function(formula, between, covariate, subset, factor, by = NULL) {
  fit <- fit_afex(between, both, covariate, subset)
  c(list(formula = formula, subset = subset), follow_up(fit, factor, by, model = "multivariate"))
}

manova_case <- function(data, responses, terms, type, weights = NULL) {
  frame <- load_data(data)
  formula <- as.formula(sprintf("cbind(%s) ~ %s", gsub(" \\+", ",", responses), terms))
  w <- if (is.null(weights)) rep(1, nrow(frame)) else frame[[weights]]
  # Weights as scaled rows, and each hypothesis as a difference between two models.
  x <- model.matrix(formula, frame)
  y <- model.response(model.frame(formula, frame)) * sqrt(w)
  labels <- attr(terms(formula), "term.labels")
  parts <- strsplit(labels, ":")
  fit <- function(kept) lm.fit((x * sqrt(w))[, attr(x, "assign") %in% c(0, kept), drop = FALSE], y)
  full <- fit(seq_along(labels))
  rows <- lapply(seq_along(labels), function(i) {
    given <- switch(type, seq_len(i - 1), which(!sapply(parts, function(p) all(parts[[i]] %in% p))), seq_along(labels)[-i])
    small <- fit(given); large <- fit(c(given, i))
    four_tests(crossprod(small$residuals - large$residuals), crossprod(full$residuals), large$rank - small$rank, full$df.residual)
  })
  if (is.null(weights) && type > 1 && full$rank == ncol(x)) {
    a <- Manova(lm(formula, frame), type = type)
    stopifnot(all.equal(rows, unname(lapply(labels, function(t) four_tests(a$SSP[[t]], a$SSPE, a$df[[t]], a$error.df)))))
  }
  list(data = data, formula = paste(responses, "~", terms), type = type, weights = weights, terms = I(labels), tests = by_test(rows))
}

split <- designs[1]
write_answers(list(
  strata = strata_cases,
  residuals = list(residuals_of(designs[4]), residuals_of(designs[2], "most")),
  reml = list(
    reml("oats", "grain ~ variety * nitrogen + Error(block / variety)",
      "grain ~ variety * nitrogen + (1 | block) + (1 | block:variety)", c("block", "block:variety", "Residual")),
    reml("field", designs[2], "y ~ a * b + (1 | block) + (1 | block:a) + (1 | block:b) + (1 | block:a:b)",
      c("block", "block:a", "block:b", "block:a:b", "Residual"))
  ),
  moments = list(
    moments("1", c("block", "block:a", "block:a:b"), "few"),
    moments("I(x) + c", c("block", "block:a", "block:b"), "most"),
    moments("c", c("plot", "b"), "few")
  ),
  strata_means = list(
    strata_means(split, "a"), strata_means(split, "a", "b"), strata_means(split, "b", "c"),
    strata_means(designs[2], "b", "a"), strata_means(designs[6], "a", "b")
  ),
  repeated = repeated_cases,
  repeated_means = list(
    repeated_means("y ~ group * time * task", "group", NULL, "most", "group", "time"),
    repeated_means("y ~ group + sex + time + task", "group + sex", NULL, NULL, "time", "sex"),
    repeated_means("y ~ group * I(age) + time * task", "group * age", NULL, "most", "task", "group")
  ),
  manova = c(
    lapply(1:3, function(type) manova_case("trial", "y + v + z", "x * a + b * c", type)),
    list(manova_case("trial", "y + v", "a * b", 3, "w"), manova_case("holes", "y + v", "x + a * b", 2))
  )
), "experiments")
