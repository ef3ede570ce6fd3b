# Writes two_phase.json from R's survey package. Run from the repository root:
#   Rscript tests/reference/two_phase.R
suppressMessages({library(survey); library(jsonlite)})
pop <- read.csv("surveymodels/datasets/files/apipop.csv.gz")
out <- list(survey = as.character(packageVersion("survey")))

# The second phase takes whole districts, which have from one school to over a hundred.
schools <- subset(pop, dnum %% 2 == 0)
schools$large <- ave(schools$api00, schools$dnum, FUN = length) > 5
schools$second <- (schools$dnum %% 3 > 0) == schools$large
schools$count <- 757
design <- twophase(list(~dnum, ~dnum), strata = list(NULL, ~large), fpc = list(~count, NULL),
                   subset = ~second, data = schools)
both <- function(x) list(estimate = as.numeric(coef(x)), se = as.numeric(SE(x)))
out$total <- both(svytotal(~api00, design))
out$mean <- both(svymean(~api00, design))
write_json(out, "tests/reference/two_phase.json", digits = NA, pretty = TRUE, auto_unbox = TRUE)
