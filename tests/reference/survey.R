# Writes survey.json from R's survey package. Run from the repository root:
#   Rscript tests/reference/survey.R
suppressMessages({library(survey); library(jsonlite)})
read <- function(name) {
  frame <- read.csv(sprintf("surveymodels/datasets/files/%s.csv.gz", name), stringsAsFactors = TRUE)
  if (!is.null(frame$api00)) frame$band <- cut(frame$api00, c(0, 600, 750, 1000), c("low", "mid", "high"))
  frame
}
out <- list(version = as.character(packageVersion("survey")))
keep <- function(name, ...) out[[name]] <<- lapply(list(...), as.numeric)
both <- function(name, x) keep(name, estimate = coef(x), se = unlist(SE(x)))
fit <- function(formula, design, family = gaussian()) {
  do.call(svyglm, list(formula, design, family = family, control = glm.control(1e-14, 200)))
}
pop <- read("apipop")
strat <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = read("apistrat"))
clus <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = read("apiclus1"))
two <- svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = read("apiclus2"))
health <- function(data) svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = data)
nhanes <- health(subset(read("nhanes"), !is.na(HI_CHOL)))

both("two_stage_domains", svyby(~api00, ~stype, two, svytotal))
keep("two_stage_cov", cov = vcov(svymean(~band, two)))
both("cluster_ratio", svyby(~api00, ~stype, clus, svyratio, denominator = ~api99))
keep("deff", mean = deff(svymean(~api00, clus, deff = TRUE)), total = deff(svytotal(~enroll, strat, deff = TRUE)),
     replace = deff(svymean(~api00, clus, deff = "replace")), ratio = deff(svyratio(~api00, ~api99, clus, deff = TRUE)),
     domains = deff(svyby(~api00, ~stype, clus, svymean, deff = TRUE)))
for (name in c("clus", "strat")) {
  q <- svyquantile(~api00, get(name), c(0.25, 0.5, 0.75))$api00
  keep(paste0("quantile_", name), estimate = q[, 1], lower = q[, 2], upper = q[, 3], se = q[, 4])
}
keep("proportion", logit = confint(svyciprop(~I(awards == "Yes"), clus, "xlogit")),
     beta = confint(svyciprop(~I(awards == "Yes"), clus, "beta")))
for (rule in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  both(paste0("lonely_", rule), svymean(~RIAGENDR, health(subset(read("nhanes"), SDMVSTRA != 75 | SDMVPSU == 1))))
}
options(survey.lonely.psu = "fail")

# Replicate weights built by a rule that the Python test repeats.
schools <- read("apistrat")
supplied <- schools$pw * (1 + 0.5 * sin(outer(seq_len(200), seq_len(12))))
for (type in c("BRR", "Fay", "JK1", "bootstrap", "successive-difference")) for (mse in c(TRUE, FALSE)) {
  design <- suppressWarnings(svrepdesign(data = schools, weights = ~pw, repweights = supplied, type = type,
    rho = if (type == "Fay") 0.3, scale = if (type == "JK1") 11 / 12, combined.weights = TRUE, mse = mse))
  both(paste("supplied", type, mse, sep = "_"), svyratio(~api00, ~api99, design))
}
both("jkn_logit", fit(awards ~ ell + meals, as.svrepdesign(strat, "JKn", mse = TRUE), quasibinomial()))

both("cloglog", fit(awards ~ ell + meals, strat, quasibinomial("cloglog")))
both("gamma_inverse", fit(enroll ~ stype + meals, clus, Gamma()))
both("inverse_gaussian_log", fit(enroll ~ stype + meals, strat, inverse.gaussian("log")))
both("poisson_exposure", fit(ell ~ meals + offset(log(enroll)), strat, quasipoisson()))
both("ordered_probit", svyolr(band ~ stype + meals, strat, method = "probit", control = list(reltol = 1e-15, ndeps = rep(1e-6, 5))))

logit <- fit(HI_CHOL ~ factor(race) + agecat + RIAGENDR, nhanes, quasibinomial())
linear <- fit(api00 ~ stype + meals + ell, clus)
counts <- fit(ell ~ stype + meals, strat, quasipoisson())
term_test <- function(name, model, terms, design) {
  wald <- regTermTest(model, terms, df = degf(design))
  ratio <- regTermTest(model, terms, df = degf(design), method = "LRT")
  keep(name, F = wald$Ftest, wald_p = wald$p, scaled = ratio$chisq / mean(ratio$lambda), lr_p = ratio$p,
       effects = ratio$lambda / mean(ratio$lambda))
}
term_test("test_logit", logit, ~factor(race), nhanes)
term_test("test_linear", linear, ~stype + ell, clus)
term_test("test_counts", counts, ~stype, strat)
keep("aic", logit = AIC(logit)[["AIC"]], counts = AIC(counts)[["AIC"]])
new <- data.frame(stype = c("E", "H"), meals = c(20, 70))
both("prediction", predict(counts, new, type = "response"))
keep("prediction_link", limits = exp(confint(predict(counts, new), df = degf(strat))))
adjusting <- svyglm(HI_CHOL ~ agecat + RIAGENDR, nhanes, family = quasibinomial(), control = glm.control(1e-14, 200))
margins <- svypredmeans(adjusting, ~factor(race), predictat = factor(1:4))
parts <- attr(attr(margins, "var"), "parts")
keep("margins", estimate = coef(margins), se = SE(margins), conditional = sqrt(diag(parts[[1]])))

cells <- update(nhanes, race = factor(race), HI_CHOL = factor(HI_CHOL), RIAGENDR = factor(RIAGENDR))
small <- svyloglin(~race + HI_CHOL + RIAGENDR + race:HI_CHOL, cells)
large <- svyloglin(~(race + HI_CHOL + RIAGENDR)^2, cells)
saturated <- svyloglin(~race * HI_CHOL * RIAGENDR, cells)
keep("loglinear", estimate = coef(large), se = sqrt(diag(vcov(large))))
nested <- function(name, a, b) {
  found <- anova(a, b)
  keep(name, deviance = found$dev$dev, pearson = found$score$chisq, df = found$p,
       first_order = c(found$dev$p[2], found$score$p[2]))
}
nested("loglinear_nested", small, large)
nested("loglinear_gof", large, saturated)
chi <- function(name, formula, design) {
  second <- svychisq(formula, design); first <- svychisq(formula, design, statistic = "Chisq")
  keep(name, pearson = first$statistic, first_order = first$p.value, second_order = second$p.value, df = second$parameter)
}
chi("chisq_cluster", ~sch_wide + stype, clus)
chi("chisq_nhanes", ~race + agecat, nhanes)
chi("chisq_empty_cell", ~stype + band, clus)
chi("chisq_jackknife", ~sch_wide + stype, as.svrepdesign(clus, "JK1", mse = TRUE))

totals <- colSums(model.matrix(~stype + api99, pop))
both("calibrate_raking", svymean(~api00, calibrate(clus, ~stype + api99, totals, calfun = "raking", epsilon = 1e-13)))
both("calibrate_truncated", svymean(~api00, calibrate(clus, ~stype + api99, totals, bounds = c(0.6, 1.6), epsilon = 1e-13)))
both("greg_variances", svytotal(~enroll, calibrate(clus, ~api99 - 1, totals[4], variance = 1)))
keep("trimmed", weights = weights(trimWeights(two, upper = 100, strict = TRUE)))
known <- tapply(pop$api99, pop$stype, sum)
combined <- predict(svyratio(~api00, ~api99, strat), sum(known))
keep("ratio_combined", estimate = combined$total, se = combined$se)
separate <- predict(svyratio(~api00, ~api99, strat, separate = TRUE), as.list(known))
keep("ratio_separate", estimate = separate$total, se = separate$se)
write_json(out, "tests/reference/survey.json", digits = NA, pretty = TRUE)
