# Writes fay_herriot.json from R's lme4 and metafor packages. Run from the repository root:
#   Rscript tests/reference/fay_herriot.R
suppressMessages({library(lme4); library(metafor); library(jsonlite)})
set.seed(1)
d <- data.frame(area = 1:40, x = round(rnorm(40), 2), n = sample(8:60, 40, TRUE))
d$cases <- rbinom(40, d$n, plogis(-2 + 0.6 * d$x + rnorm(40, 0, 0.7)))
d$v <- round(runif(40, 0.3, 2), 2)
d$y <- round(1 + d$x + rnorm(40, 0, sqrt(1 + d$v)), 2)
tight <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
logit <- glmer(cbind(cases, n - cases) ~ x + (1 | area), d, binomial, nAGQ = 25, control = tight)
# With nAGQ > 1, lme4 measures the log-likelihood from the saturated model's.
saturated <- sum(dbinom(d$cases, d$n, d$cases / d$n, log = TRUE))
normal <- rma(y ~ x, v, data = d, method = "REML", control = list(threshold = 1e-12))
at_reml <- rma(y ~ x, v, data = d, method = "ML", tau2 = normal$tau2)
write_json(list(
  areas = d,
  logit = list(
    params = as.numeric(fixef(logit)), se = sqrt(diag(as.matrix(vcov(logit)))),
    variance = as.numeric(VarCorr(logit)$area), llf = as.numeric(logLik(logit)) + saturated
  ),
  normal = list(variance = normal$tau2, llf = as.numeric(logLik(at_reml)), eblup = blup(normal)$pred)
), "tests/reference/fay_herriot.json", digits = 8, dataframe = "columns", auto_unbox = TRUE)
