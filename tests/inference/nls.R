# R's answers on closed-form solutions of ODEs. In this folder: Rscript nls.R > nls.json
library(MASS)
numbers <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ", "), "]")
named <- function(v) paste0("{", paste(sprintf('"%s": %s', names(v), v), collapse = ", "), "}")
tight <- nls.control(tol = 1e-6, maxiter = 200)

described <- function(fit) {
  ends <- function(level) suppressMessages(confint(fit, level = level))
  named(c(
    params = named(sapply(coef(fit), numbers)),
    bse = numbers(coef(summary(fit))[, 2]), pvalues = numbers(coef(summary(fit))[, 4]),
    sigma = numbers(sigma(fit)), llf = numbers(logLik(fit)),
    aic = numbers(AIC(fit)), bic = numbers(BIC(fit)),
    profile95 = numbers(t(ends(0.95))), profile80 = numbers(t(ends(0.8)))
  ))
}

colonies <- subset(read.csv("../../data/paramecium.csv"), day > 0)
a <- subset(colonies, colony == "A")
logistic <- nls(log(X) ~ log(K / (1 + (K / 2 - 1) * exp(-r * day))), a,
                list(r = 0.8, K = 500), control = tight)
raw <- nls(X ~ K / (1 + (K / exp(log_X0) - 1) * exp(-r * day)), a,
           list(r = 0.7, K = 550, log_X0 = 1), control = tight)
raw_known <- nls(X ~ K / (1 + (K / 2 - 1) * exp(-r * day)), a,
                 list(r = 0.8, K = 550), control = tight)
weighted <- nls(X ~ K / (1 + (K / 2 - 1) * exp(-r * day)), a,
                list(r = 0.8, K = 550), weights = 1 / day, control = tight)
subject <- subset(read.csv("../../data/theophylline.csv"), subject == 1)
oral <- nls(conc ~ dose * ka / V / (ka - ke) * (exp(-ke * time) - exp(-ka * time)), subject,
            list(ka = 1.5, V = 0.4, ke = 0.05), control = tight)

fits <- list(logistic = logistic, raw = raw, weighted = weighted, oral = oral)
test <- anova(raw_known, raw)
cat(sprintf('{"script": "nls.R", "R": "%s", "MASS": "%s",\n"anova": %s,\n"fits": {\n%s}}\n',
            getRversion(), packageVersion("MASS"), numbers(unlist(test[2, c("F value", "Pr(>F)")])),
            paste(sprintf('"%s": %s', names(fits), sapply(fits, described)), collapse = ",\n")))
