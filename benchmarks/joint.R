# R's side of benchmarks/joint.py: Rscript joint.R FILE TRAINING_ROWS
# FILE is a CSV whose first two columns are the responses. Prints np's density at each of the later rows.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(np))
options(np.messages = FALSE)
set.seed(0)

data <- read.csv(arguments[1], stringsAsFactors = TRUE)
train <- seq_len(as.integer(arguments[2]))
y <- data[1:2]
x <- data[-(1:2)]
# Likelihood cross-validation is np's default, and aims at the score that is compared.
found <- npcdensbw(
  xdat = x[train, , drop = FALSE], ydat = y[train, ], bwmethod = "cv.ml", nmulti = 2, tol = 1e-3, ftol = 1e-5
)
fit <- npcdens(
  found,
  txdat = x[train, , drop = FALSE], tydat = y[train, ], exdat = x[-train, , drop = FALSE], eydat = y[-train, ]
)
cat(format(fitted(fit), digits = 15), "\n")
