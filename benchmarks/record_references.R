# The R half of record_references.py: Rscript record_references.R did|stationary|survey ROWS.csv
# Rows with no id are repeated cross-sections.
# Each line that it prints is a name and its numbers, separated by tabs.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2])
say <- function(name, ...) cat(name, sprintf("%.15g", c(...)), sep = "\t", fill = 1e5)
version <- function(name) cat("version", name, as.character(packageVersion(name)), sep = "\t", fill = 1e5)
pairs <- function(estimates, errors) rbind(estimates, errors)

record_did <- function(only = NULL) {
  suppressMessages(library(did))
  version("did")
  version("DRDID")
  rows$first <- as.numeric(rows$first)
  cases <- list(
    "never" = list(),
    "not yet" = list(control_group = "notyettreated"),
    "universal" = list(base_period = "universal"),
    "weights" = list(weightsname = "w"),
    "clusters" = list(clustervars = "state"),
    "covariate" = list(xformla = ~kind)
  )
  if (is.null(rows$id)) cases$covariate <- if (!is.null(only)) cases$covariate
  for (case in if (is.null(only)) names(cases) else only) {
    shared <- list(yname = "y", tname = "period", gname = "first", data = rows)
    shared <- c(shared, if (is.null(rows$id)) list(panel = FALSE) else list(idname = "id"))
    cells <- do.call(att_gt, c(shared, bstrap = FALSE, cband = FALSE, cases[[case]]))
    named <- function(name) paste(case, name, sep = "/")
    estimated <- !is.na(cells$se)
    say(named("cohort_att"), pairs(cells$att, cells$se)[, estimated])
    if (!is.null(cells$W)) say(named("wald"), cells$W)
    average <- function(type) aggte(cells, type, bstrap = FALSE, cband = FALSE)
    simple <- average("simple")
    group <- average("group")
    dynamic <- average("dynamic")
    say(named("att"), simple$overall.att, simple$overall.se)
    say(named("att_over_cohorts"), group$overall.att, group$overall.se)
    say(named("att_over_event_times"), dynamic$overall.att, dynamic$overall.se)
    say(named("att_by_cohort"), pairs(group$att.egt, group$se.egt))
    say(named("event_study"), pairs(dynamic$att.egt, ifelse(is.na(dynamic$se.egt), 0, dynamic$se.egt)))
  }
}

record_survey <- function() {
  suppressMessages(library(survey))
  version("survey")
  options(survey.lonely.psu = "adjust")
  mean_in_arm <- function(arm) {
    predicted <- numeric(nrow(rows))
    for (held in unique(rows$fold)) {
      model <- lm(y ~ x + other, rows[rows$fold != held & rows$d == arm, ], weights = w)
      predicted[rows$fold == held] <- predict(model, rows[rows$fold == held, ])
    }
    predicted
  }
  mu0 <- mean_in_arm(0)
  mu1 <- mean_in_arm(1)
  rows$control <- with(rows, mu0 + (1 - d) * (y - mu0) / (1 - chance))
  rows$treated <- with(rows, mu1 + d * (y - mu1) / chance)
  rows$gain <- rows$treated - rows$control
  rows$gain_if_treated <- with(rows, (d - (1 - d) * chance / (1 - chance)) * (y - mu0))
  designs <- list(
    "clusters" = svydesign(~village, weights = ~w, data = rows),
    "strata" = svydesign(~1, strata = ~stratum, weights = ~w, data = rows),
    "clusters in strata" = svydesign(~village, strata = ~stratum, weights = ~w, data = rows)
  )
  for (case in names(designs)) {
    design <- designs[[case]]
    both <- function(name, found) say(paste(case, name, sep = "/"), pairs(coef(found), as.vector(SE(found))))
    both("ate", svymean(~gain, design))
    both("att", svyratio(~gain_if_treated, ~d, design))
    both("arm_mean", svymean(~ control + treated, design))
    both("group_ate", svyby(~gain, ~group, design, svymean))
  }
}

switch(arguments[1], did = record_did(), stationary = record_did("covariate"), survey = record_survey())
