# CR2 errors, Satterthwaite df and HTZ tests, from clubSandwich on the model with indicators.
source("common.R")
suppressMessages(library(clubSandwich))

# With z near 50, clubSandwich takes some rounding for an eigenvalue and loses digits of the df.
panel <- transform(load_data("panel"), z = z - 50)
cr2 <- function(terms, absorbed, groups, weights = NULL) {
  factors <- if (length(absorbed)) sprintf("factor(%s)", absorbed)
  formula <- reformulate(c(terms, factors), "y")
  fit <- do.call(lm, list(formula, panel, weights = if (!is.null(weights)) panel[[weights]]))
  cluster <- droplevels(interaction(panel[strsplit(groups, ":")[[1]]]))
  covariance <- vcovCR(fit, cluster, "CR2", inverse_var = FALSE)
  tests <- coef_test(fit, covariance, coefs = c("x", "z"))
  joint <- Wald_test(fit, constrain_zero(c("x", "z")), covariance, test = "HTZ")
  bar <- if (length(absorbed)) paste(" |", paste(absorbed, collapse = " + "))
  list(
    data = "panel", formula = paste0("y ~ ", terms, bar), groups = groups, weights = weights,
    std_error = tests$SE, df = tests$df_Satt, p_value = tests$p_Satt,
    joint = c(joint$Fstat, joint$df_denom, joint$p_val)
  )
}

cases <- list()
for (weights in list(NULL, "w")) {
  cases <- c(cases, list(
    cr2("x + z", NULL, "firm", weights),
    cr2("x * a + z", NULL, "worker", weights),
    cr2("x + z + firm", NULL, "firm", weights),
    cr2("x + z", NULL, "region:year", weights),
    cr2("x + z", "firm", "firm", weights),
    cr2("x + z", "worker", "region", weights),
    cr2("x + z", "year", "firm", weights),
    cr2("x + z", c("worker", "year"), "worker", weights),
    cr2("x + z", c("year", "worker", "firm"), "region", weights)
  ))
}

# A GLM has clubSandwich's default, which is the model's own variances.
glm_cr2 <- function(response, family, link, absorbed = NULL, weights = NULL) {
  factors <- if (length(absorbed)) sprintf("factor(%s)", absorbed)
  law <- get(if (family == "gamma") "Gamma" else family)(link)
  fit <- suppressWarnings(do.call(glm, list(
    reformulate(c("x + z", factors), response), law, panel,
    weights = if (!is.null(weights)) panel[[weights]], epsilon = 1e-15, maxit = 200
  )))
  covariance <- vcovCR(fit, panel$region, "CR2")
  tests <- coef_test(fit, covariance, coefs = c("x", "z"))
  joint <- Wald_test(fit, constrain_zero(c("x", "z")), covariance, test = "HTZ")
  bar <- if (length(absorbed)) paste(" |", paste(absorbed, collapse = " + "))
  list(
    data = "panel", formula = paste0(response, " ~ x + z", bar), family = family, link = link,
    weights = weights, std_error = tests$SE, df = tests$df_Satt,
    joint = c(joint$Fstat, joint$df_denom)
  )
}

glms <- list(
  glm_cr2("I(n > 1)", "binomial", "probit"),
  glm_cr2("n", "poisson", "log", weights = "w"),
  glm_cr2("n", "poisson", "identity"),
  glm_cr2("w", "gamma", "inverse"),
  glm_cr2("y", "gaussian", "identity", weights = "w"),
  glm_cr2("n", "poisson", "log", c("region", "year"))
)
write_answers(list(cr2 = cases, glm = glms), "few_clusters")
