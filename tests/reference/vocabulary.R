# R's answers for formulas that are typed the same way into betahat.
source("common.R")
library(splines)

df <- load_data("trial")
gappy <- df
gappy$x[c(3, 8, 50, 51)] <- NA
gappy$z[c(8, 20, 21, 90)] <- NA
gappy$b[c(5, 77)] <- NA

answer <- function(text, data) {
  fit <- lm(as.formula(text), data)
  list(formula = text, nobs = nobs(fit), ssr = deviance(fit), params = sort(unname(coef(fit))))
}

complete <- c(
  "y ~ as.factor(k) + as.character(u %/% 50)", "y ~ ordered(k) + as.ordered(a)",
  "y ~ relevel(a, ref = 'a3') * c", "y ~ relevel(factor(k), '5') + relevel(b, ref = 3)",
  "y ~ C(b, base = 2) + C(a, sum)", "y ~ C(a, helmert) + C(b, poly, 2) + C(c, SAS)",
  "y ~ C(a, contr.sum) + C(b, contr.treatment(4, base = 3)) + C(c, contr.helmert)",
  "y ~ C(a, contr = contr.poly) + C(b, contr.treatment, base = 4)",
  "y ~ factor(k, levels = c(5, 1, 2), labels = c('hi', 'lo', 'mid'))",
  "y ~ factor(k, levels = c('2', '5', '1')) + factor(n, 3:1)",
  "y ~ factor(b, labels = c('z', 'y', 'y', 'x')) + factor(k, labels = 'L', ordered = TRUE)",
  "y ~ interaction(a, c)", "y ~ 0 + interaction(k, c, sep = '_')", "y ~ factor(a:c)",
  "y ~ cut(x, 3)", "y ~ cut(log(u), breaks = 4, labels = FALSE)",
  "y ~ cut(x, c(-Inf, 9, 11, Inf), labels = c('low', 'mid', 'high'))",
  "y ~ cut(k, c(1, 2, 5), include.lowest = T)", "y ~ cut(u, seq(100, 400, by = 100), right = F)",
  "y ~ cut(x - mean(x), c(-2, 0, 2))",
  "y ~ a + c %in% a", "y ~ a + (x + c) %in% a", "y ~ a * c + x %in% (a + c)",
  "y ~ as.numeric(b) + as.numeric(factor(k)) + as.integer(v) + as.numeric(x > 10)",
  "y ~ as.numeric(as.character(k)) + as.numeric(cut(x, 4))",
  "y ~ as.numeric(factor(a, levels = c('a3', 'none', 'a1', 'a2')))",
  "y ~ ifelse(a == 'a1', x, 0) + ifelse(v > 0, 'up', ifelse(v < -1, 'down', 'flat'))",
  "y ~ pmin(x, 10) + pmax(v, z, 0.8)", "y ~ round(x) + floor(v) + ceiling(z) + sign(v)",
  "y ~ sin(2 * pi * u / 365) + cos(x) + tan(z / 3) + atan(v) + acos(z / 3) + atan2(v, x)",
  "y ~ sinh(z) + cosh(v) + tanh(v) + asinh(v) + acosh(x) + atanh(z / 3) + asin(z / 3)",
  "y ~ I((x - mean(x)) / sd(x)) + I(z > mean(z)) + I(log(u) - mean(log(u), na.rm = TRUE))",
  "y ~ I(2 * u %% 7) + I(-u %% 3) + I(u / 2 %/% 0.7) + I(u %% k^2)",
  "y ~ I(k %in% c(1, 5)) + I(!a %in% c('a2')) + I(n %in% 2:3) + I(b %in% 'b1' * x)",
  "y ~ I(x > 9 & z < 1) + I(k == 1 | a == 'a3' & v > -1) + I(!x > 11 & !(k == 2))",
  "y ~ (x > 11 | z < 0.6) + I(c == 'c1' & k > 1)",
  "y ~ I(as.character(k) == '2' | x > 11) + I(factor(n) != 3)",
  "y ~ I((k - 1) & x > 10) + I(!n - 1 | z > 1) + as.logical(u %% 3)",
  "df$y ~ log(df$x) + df$a", "y ~ splines::ns(x, 3) + stats::poly(z, 2L, raw = TRUE)",
  "y ~ x + # the dose\n z # it's (not) + v", "y ~ cbind(x, z^2)",
  "100 / y ~ x", "y - x ~ z", "y + 10 ~ z", "-y ~ z", "y^2 ~ z", "(y + x) / 2 ~ z", "y * 2 + v ~ z"
)
incomplete <- c(
  "y ~ ifelse(is.na(x), 0, x) + is.na(x)", "y ~ ifelse(x > 10, z, 0)", "y ~ ifelse(x > 12, NA, v)",
  "y ~ I(x > 9 & z < 1)", "y ~ I(is.na(x) | x > 10)", "y ~ I(!(x > 10))", "y ~ I(b %in% 'b1')",
  "y ~ pmax(x, z)", "y ~ pmax(x, 10, na.rm = TRUE)", "y ~ as.numeric(x > 10) + as.numeric(b)",
  "y ~ ifelse(is.na(x), mean(x, na.rm = TRUE), x)", "y ~ interaction(b, c)", "y ~ cut(x, 3)",
  "y ~ ifelse(b == 'b1', 'one', 'other')", "y ~ as.character(b) + sign(x - 10.001)",
  "y ~ ifelse(v > mean(v), z, 0)", "y ~ I((x > 10) * (k > 1))"
)

write_answers(list(
  complete = lapply(complete, answer, df),
  incomplete = lapply(incomplete, answer, gappy),
  labels = list(list(
    cut = levels(cut(df$x, 3)), closed = levels(cut(1, c(0, 1000, 1001, 1e5), include.lowest = TRUE)),
    interaction = levels(interaction(df$k, df$c))
  ))
), "vocabulary")
