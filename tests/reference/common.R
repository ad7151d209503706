# Shared by the scripts in this folder. Run each from here: Rscript fit.R writes fit.json.
suppressMessages(library(jsonlite))

load_data <- function(name) {
  own <- file.path("data", paste0(name, ".csv"))
  path <- if (file.exists(own)) own else file.path("../../datasets", paste0(name, ".csv"))
  read.csv(path, stringsAsFactors = TRUE)
}

# `weights` is a column's name, or NULL.
fit_lm <- function(data, formula, weights = NULL, ...) {
  frame <- load_data(data)
  do.call(lm, list(as.formula(formula), frame, weights = if (!is.null(weights)) frame[[weights]], ...))
}

# Each top-level entry of `answers` is a list of cases, written a case to a line.
write_answers <- function(answers, name) {
  line <- function(x) toJSON(x, digits = I(15), auto_unbox = TRUE, na = "null", null = "null")
  groups <- sapply(names(answers), function(group) {
    sprintf('"%s": [\n%s\n]', group, paste(sapply(answers[[group]], line), collapse = ",\n"))
  })
  writeLines(c("{", paste(groups, collapse = ",\n"), "}"), paste0(name, ".json"))
}
