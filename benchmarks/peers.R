# R's side of benchmarks/peers.py: Rscript peers.R TASK FILE [NUMBER...]
# FILE is a CSV whose first column is the response. Each finding is printed as a name and its values.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
data <- read.csv(arguments[2])
numbers <- as.numeric(arguments[-(1:2)])
y <- data[[1]]
x <- data[-1]

package <- switch(task, foci = "FOCI", bart = "dbarts", grf = , grf_survival = "grf", "np")
suppressMessages(library(package, character.only = TRUE))
options(np.messages = FALSE)
if (package == "np") {
  discrete <- startsWith(names(x), "xd")
  x[discrete] <- lapply(x[discrete], factor)
}

report <- function(name, values) {
  cat(name, format(values, digits = 15), "\n")
  flush(stdout())
}
cpu_seconds <- function() sum(proc.time()[1:2])

set.seed(0)
report("version", as.character(packageVersion(package)))
start <- cpu_seconds()
report("start", start)

if (task == "foci") {
  report("selected", FOCI::foci(as.numeric(y), as.matrix(x), numCores = 1)$selectedVar$names)
} else if (task == "grf") {
  # Here the outcome is the column y, and rows without one are new. A second forest, on the columns that the
  # first found important, does better on a wide table.
  known <- !is.na(data$y)
  x <- as.matrix(data[startsWith(names(data), "x")])
  mean_of <- function(target) predict(regression_forest(x[known, ], target, num.trees = 200, num.threads = 1))[, 1]
  y_hat <- mean_of(data$y[known])
  d_hat <- mean_of(data$d[known])
  forest <- function(columns) {
    causal_forest(x[known, columns, drop = FALSE], data$y[known], data$d[known], y_hat, d_hat, num.trees = 500, num.threads = 1)
  }
  importance <- variable_importance(forest(TRUE))
  kept <- which(importance > mean(importance))
  found <- predict(forest(kept), x[!known, kept, drop = FALSE], estimate.variance = TRUE, num.threads = 1)
  report("effect", found$predictions)
  report("lower", found$predictions - qnorm(0.975) * sqrt(found$variance.estimates))
  report("upper", found$predictions + qnorm(0.975) * sqrt(found$variance.estimates))
} else if (task == "bart") {
  # As for grf. The changes to the defaults are those of ACIC 2016's best entries: a propensity as one more
  # column, several chains, and a leaf prior that is learnt.
  known <- !is.na(data$y)
  x <- as.matrix(data[startsWith(names(data), "x")])
  chance <- bart2(
    x[known, ], data$d[known], test = x, n.trees = 50, n.chains = 1, n.burn = 200, n.samples = 200, n.threads = 1, verbose = FALSE
  )
  x <- cbind(x, propensity = colMeans(pnorm(chance$yhat.test)))
  new <- rbind(cbind(x[!known, ], d = 1), cbind(x[!known, ], d = 0))
  draws <- bart2(
    cbind(x, d = data$d)[known, ], data$y[known], test = new, k = chi(1.25, Inf),
    n.trees = 200, n.chains = 4, n.burn = 800, n.samples = 400, n.thin = 4, combineChains = TRUE, n.threads = 1, verbose = FALSE
  )$yhat.test
  draws <- draws[, seq_len(sum(!known))] - draws[, -seq_len(sum(!known))]
  report("effect", colMeans(draws))
  report("lower", apply(draws, 2, quantile, 0.025))
  report("upper", apply(draws, 2, quantile, 0.975))
} else if (task == "grf_survival") {
  # The time is the column y. The two forests share one propensity.
  x <- as.matrix(data[startsWith(names(data), "x")])
  d_hat <- predict(regression_forest(x, data$d, num.trees = 200, num.threads = 1))[, 1]
  for (target in c("survival.probability", "RMST")) {
    forest <- causal_survival_forest(
      x, data$y, data$d, data$event, d_hat, target = target, horizon = numbers, num.trees = 500, num.threads = 1
    )
    report(if (target == "RMST") "rmst" else "alive", average_treatment_effect(forest))
  }
} else if (task == "criterion") {
  # np 0.60 evaluates its criterion only inside a search. Steps of length zero hold that at the start.
  found <- npcdensbw(
    xdat = x, ydat = y, bws = numbers, bwmethod = "cv.ls", nmulti = 0, itmax = 1, remin = FALSE,
    tol = 1e9, ftol = 1e9, cfac.dir = 0, dfac.dir = 0, initc.dir = 0, initd.dir = 0,
    invalid.penalty = "dbmax"
  )
  report("value", -found$fval)
  report("evaluations", found$eval.history)
} else if (task == "search") {
  found <- npcdensbw(xdat = x, ydat = y, bwmethod = "cv.ls", nmulti = 1)
} else if (task == "density") {
  train <- seq_len(numbers)
  found <- npcdensbw(xdat = x[train, ], ydat = y[train], bwmethod = "cv.ml", nmulti = 1)
  fit <- npcdens(found, txdat = x[train, ], tydat = y[train], exdat = x[-train, ], eydat = y[-train])
  report("densities", fitted(fit))
}
report("seconds", cpu_seconds() - start)
