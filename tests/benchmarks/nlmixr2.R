# Fit one model by nlmixr2's FOCEi from good starts. Print the CPU seconds and -2 log L.
# The fit that is timed comes after a short one, which compiles the model.
suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
if ("SD" %in% names(data)) data <- data[data$SD == 1, ]
data <- data[data$EVID != 2, ]
data$CMT <- NULL

oral <- function() {
  ini({
    lka <- 0.45; lcl <- 1; lv <- 3.45; noise <- 0.7
    eka ~ 0.4; ecl ~ 0.1; ev ~ 0.05
  })
  model({
    ka <- exp(lka + eka); cl <- exp(lcl + ecl); v <- exp(lv + ev)
    d/dt(gut) <- -ka * gut
    d/dt(A) <- ka * gut - cl / v * A
    conc <- A / v
    conc ~ add(noise)
  })
}

bolus <- function() {
  ini({
    lcl <- 1.4; lv <- 4.2; noise <- 0.2
    ecl ~ 0.1; ev ~ 0.1
  })
  model({
    cl <- exp(lcl + ecl); v <- exp(lv + ev)
    d/dt(A) <- -cl / v * A
    conc <- A / v
    conc ~ prop(noise)
  })
}

two <- function() {
  ini({
    lka <- -0.1; lcl <- 1.4; lv <- 4.2; lq <- 1.4; lv2 <- 3.9; noise <- 0.2
    eka ~ 0.1; ecl ~ 0.1; ev ~ 0.1; eq ~ 0.1; ev2 ~ 0.1
  })
  model({
    ka <- exp(lka + eka); cl <- exp(lcl + ecl); v <- exp(lv + ev)
    q <- exp(lq + eq); v2 <- exp(lv2 + ev2)
    d/dt(gut) <- -ka * gut
    d/dt(A) <- ka * gut - (cl + q) / v * A + q / v2 * B
    d/dt(B) <- q / v * A - q / v2 * B
    conc <- A / v
    conc ~ prop(noise)
  })
}

model <- nlmixr2(get(arguments[1]))
run <- function(...) {
  nlmixr2(model, data, "focei", foceiControl(print = 0, calcTables = FALSE, ...))
}
start <- run(maxOuterIterations = 0, covMethod = "")
taken <- system.time(fit <- run())
# Its default optimiser can stop above its own start. Then only the other one's run is timed.
if (logLik(fit) < logLik(start)) taken <- system.time(fit <- run(outerOpt = "bobyqa"))
cat("\n", taken[["user.self"]] + taken[["sys.self"]], -2 * as.numeric(logLik(fit)), "\n")
