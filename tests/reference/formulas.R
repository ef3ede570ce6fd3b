# Writes formulas.json: a simulated sample, and what R makes of some formulas and conditions on it.
# Run from the repository root:
#   Rscript tests/reference/formulas.R
suppressMessages({library(survey); library(splines); library(jsonlite)})
set.seed(30)
n <- 150
d <- data.frame(stratum = 0:(n - 1) %% 3, psu = 0:(n - 1) %/% 3 %% 12, w = round(runif(n, 2, 12), 1))
d$x <- round(rnorm(n), 2)
d$age <- sample(18:80, n, TRUE)
d$exp <- sample(0:30, n, TRUE)
d$size <- sample(5:40, n, TRUE)
d$group <- sample(c("a", "b", "c"), n, TRUE)
d$class <- sample(c(10, 20, 30, 40), n, TRUE)
d$sch.wide <- sample(c("no", "yes"), n, TRUE)
d$smokes <- runif(n) < 0.4
d$daily <- ifelse(d$smokes, sample(1:30, n, TRUE), NA)
d$income <- replace(round(rlnorm(n, 3), 1), sample(n, 20), NA)
d$region <- replace(sample(c("east", "north", "west"), n, TRUE), sample(n, 12), NA)
d$y <- round(10 + d$x + d$age / 20 + (d$group == "b") + rnorm(n), 2)
d$gappy <- replace(d$y, d$age > 70 | runif(n) < 0.1, NA)
d$cases <- rbinom(n, d$size, plogis(d$x / 2 - 1))
d$tried <- replace(d$size, d$cases == 1, 0)
d$won <- pmin(d$cases, d$tried)
d$grade <- c("low", "mid", "high")[findInterval(d$x + rlogis(n), c(-0.5, 0.8)) + 1]
d$start <- round(runif(n, 0, 2), 2)
d$stop <- d$start + round(rexp(n, exp(d$x / 2) / 5), 2) + 0.01
d$status <- sample(1:2, n, TRUE, c(0.3, 0.7))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)

linear <- c(
  "y ~ as.factor(class) + log2(age) + log10(size) + exp(x) + abs(x) + log(age + 1, base = 3)",
  "y ~ factor(group, levels = c('c', 'a', 'b')) + factor(class, c('40', '10', '20', '30'))",
  "y ~ factor(class, levels = c(20, 10, 30), labels = c('two', 'one', 'three'))",
  "y ~ factor(class, labels = c('low', 'low', 'mid', 'top'))",
  "y ~ relevel(factor(class), ref = 3) + relevel(as.factor(group), 'c')",
  "y ~ relevel(factor(class), ref = '40') + relevel(cut(age, c(0, 30, 50, Inf)), ref = '(30,50]')",
  "y ~ factor(class, ordered = TRUE) + ordered(grade, levels = c('low', 'mid', 'high'))",
  "y ~ interaction(group, sch.wide)",
  "y ~ interaction(class, smokes, sep = '_', lex.order = TRUE)",
  "y ~ pmin(age, 60) + pmax(x, 0, exp / 20) + pmin(income, daily, na.rm = TRUE)",
  "y ~ as.numeric(smokes) + as.numeric(factor(group)) + as.numeric(age > 40)",
  "y ~ exp + I(exp^2) + exp(exp / 10) + class + I(2^-x) + I(-x^2)",
  "y ~ (x + age + group)^2 - x:age",
  "y ~ group + x %in% group",
  "y ~ group * sch.wide + x %in% (group + sch.wide)",
  "y ~ I(age > 40 & smokes) + I(x < 0 | age >= 60 & group == 'a') + I(!smokes & x > -1)",
  "y ~ I(!age > 30 | x > 1) + I(!(group %in% c('a', 'c'))) + I(x * !smokes)",
  "y ~ I(!class %in% c(10, 40)) + I(age %in% 20:39) + I(exp %in% -1:5 == FALSE)",
  "y ~ I(age %% 10) + I(2 * age %/% 7) + I(-exp %% 3) + I(age > 50L)",
  "y ~ I((age > 40) + (x > 0) + smokes) + I((exp > 9) - smokes)",
  "y ~ (age + exp > 60) + ((x > 0) & (age < 50)) + (x > -1)",
  "y ~ is.na(income) + ifelse(is.na(income), 0, log(income))",
  "y ~ ifelse(smokes, daily, 0) + ifelse(income > 20, 'rich', 'poor')",
  "y ~ ifelse(age < 30, 'young', ifelse(age < 60, 'middle', NA)) + ifelse(exp > 0, log(exp), -1)",
  "y ~ ifelse(income > 20 | daily > 10, TRUE, FALSE)",
  "y ~ I(region %in% c('east', 'west')) + I(daily %in% c(1, 2, 3, NA))",
  "y ~ ifelse(is.na(region), 'unknown', region) + I(!is.na(daily) & daily > 15)",
  "y ~ cut(age, 4) + cut(x, breaks = c(-Inf, 0, 1, Inf), labels = c('low', 'mid', 'high'))",
  "y ~ cut(age, seq(18, 78, by = 20), right = FALSE) + cut(exp, c(0, 10, 30), include.lowest = T)",
  "y ~ cut(exp, c(30, 0, 10, 20)) + cut(size, 10 * 0:4, labels = FALSE)",
  "y ~ cut(size, c(5, 20, 40), right = F, include.lowest = TRUE, ordered_result = TRUE)",
  "y ~ poly(age, 4) + poly(x, degree = 2, raw = T) + poly(exp)",
  "y ~ poly(x, age, degree = 2)",
  "y ~ group * poly(log(age), 2)",
  "y ~ ns(age, 1) + splines::ns(x, df = 2) + ns(exp, 7)",
  "y ~ ns(age, knots = c(30, 60), Boundary.knots = c(25, 70)) + ns(x, 5, Boundary.knots = c(-1, 1))",
  "y ~ 0 + ns(age, df = 4, intercept = TRUE)",
  "gappy ~ ns(age, 3) + poly(x, 2) + cut(exp, 3)",
  "y ~ ns(income, 3)",
  "y ~ poly(ifelse(smokes, daily, 0), 2)",
  "y - x ~ age", "y^2 ~ age", "100 * y / size ~ age", "log(y) ~ age + offset(x) + offset(2 * smokes)"
)
binary <- c(
  "cbind(cases, size - cases) ~ x + group", "cbind(won, tried - won) ~ x",
  "sch.wide == 'yes' ~ x", "factor(sch.wide, levels = c('yes', 'no')) ~ x", "!is.na(income) ~ x",
  "status - 1 ~ x", "group %in% c('a', 'b') ~ x", "I(age > 40 & x < 1) ~ size"
)
fitted <- function(text, model, family, fit) {
  list(formula = text, model = model, family = family, nobs = nobs(fit), estimate = as.numeric(coef(fit)),
       se = as.numeric(sqrt(diag(vcov(fit)))))
}
by_glm <- function(text, family) {
  control <- glm.control(epsilon = 1e-14, maxit = 100)
  spelt <- gsub("= F\\b", "= FALSE", gsub("= T\\b", "= TRUE", text))  # svyglm takes T and F for columns
  fit <- suppressWarnings(do.call(svyglm, list(as.formula(spelt), design, family = eval(str2lang(family)), control = control)))
  fitted(text, "SurveyGLM", family, fit)
}
by_cox <- function(text) {
  fit <- svycoxph(as.formula(text), design)
  modifyList(fitted(text, "SurveyCox", NULL, fit), list(nobs = fit$n))
}
fits <- c(
  lapply(linear, by_glm, "gaussian"), lapply(binary, by_glm, "quasibinomial"),
  list(by_glm("cases ~ x + offset(log(size))", "quasipoisson"),
       by_glm("smokes ~ x", "quasibinomial(link = 'probit')"),
       by_glm("y ~ x", "Gamma(link = log)"), by_glm("y ~ x", "inverse.gaussian")),
  lapply(c("Surv(stop, status) ~ x + factor(class)", "Surv(stop / 12, status == 2) ~ x + strata(group, smokes)",
           "Surv(start, stop, event = status) ~ poly(x, 2)", "Surv(stop) ~ x",
           "Surv(stop, status) ~ x + offset(log(age))"), by_cox)
)
olr <- "factor(grade, levels = c('low', 'mid', 'high'), ordered = TRUE) ~ log(age) + offset(x)"
olr_fit <- suppressWarnings(MASS::polr(as.formula(olr), d, weights = w, control = list(reltol = 1e-15)))

conditions <- c(
  "age^2 > 1600 & smokes", "!smokes | x < -1 & group %in% c('a', 'b')", "!(region %in% c('east'))",
  "!is.na(income) & log(income, 10) > 1.2", "daily %in% c(5:15, NA)", "sch.wide == 'yes' & smokes == FALSE",
  "ifelse(smokes, daily, 0) < 10", "ifelse(income > 20, 1, 0) == 0", "pmax(daily, income, na.rm = T) > 25",
  "(age > 40) + (x > 0) + smokes >= 2", "2 * age %% 7 == 4 | age %/% 10 == 3", "income > 20 | daily > 10",
  "!income < 20", "sqrt(exp) < 3 & exp(x) > 1", "as.numeric(smokes) == 1 & age < Inf"
)
kept <- lapply(conditions, function(text) I(which(eval(str2lang(text), d)) - 1))

new <- data.frame(age = c(5, 18, 47, 95), x = c(-4, 0, 0.3, 5), income = c(NA, 3, 30, NA), size = c(1, 10, 20, 90))
curves <- c("y ~ poly(age, 3) + ns(x, 4)", "y ~ poly(age, x, degree = 2) + offset(log(size))",
            "y ~ is.na(income) + cut(age, c(0, 40, Inf))")
predictions <- lapply(curves, function(text) as.numeric(predict(lm(as.formula(text), d, weights = w), new)))

out <- list(
  version = as.character(packageVersion("survey")), data = as.list(d), fits = fits,
  ordered = list(formula = olr, estimate = as.numeric(c(coef(olr_fit), olr_fit$zeta))),
  conditions = setNames(kept, conditions), new = as.list(new), predictions = setNames(predictions, curves),
  cut_labels = list(levels(cut(d$age, 4)), levels(cut(0, c(-Inf, 0.12345, 0.12346, 1000, 2e5), include.lowest = TRUE)))
)
write_json(out, "tests/reference/formulas.json", digits = I(12), auto_unbox = TRUE, na = "null", null = "null")
