# Writes sandwiches.csv. Run from the top of the checkout:
#   Rscript tests/reference/sandwiches.R
suppressMessages(library(clubSandwich))
table_of <- function(name) read.csv(file.path("examples/data", paste0(name, ".csv")), stringsAsFactors = TRUE)

# Made-up weights, which the tests make in the same way.
weighted <- function(data) transform(data, w = 1 + (seq_len(nrow(data)) * 7) %% 11 / 2)
chicks <- weighted(transform(table_of("chickweight"), Diet = factor(Diet)))
sleep <- weighted(transform(table_of("sleepstudy"), Days = factor(Days), Subject = factor(Subject)))
gaps <- sleep[seq_len(nrow(sleep)) %% 7 != 0 & seq_len(nrow(sleep)) %% 11 != 0, ]
patients <- weighted(table_of("anorexia"))
oats <- transform(table_of("oats"), nitrogen = factor(nitrogen), plot = interaction(block, variety))

found <- NULL
# Each later level of the first term, against the first level.
add <- function(case, formula, data, cluster = seq_len(nrow(data)), weights = NULL) {
  fit <- do.call(lm, list(formula, data, weights = weights))
  rows <- coef_test(fit, vcovCR(fit, cluster, "CR2"))[fit$assign == min(max(fit$assign), 1), ]
  found <<- rbind(found, data.frame(case, estimate = rows$beta, se = rows$SE, df = rows$df_Satt))
}

add("growth", weight ~ Diet + Time, chicks, chicks$Chick)
add("diets", weight ~ Diet, chicks, chicks$Chick)
add("one mean", weight ~ 1, chicks, chicks$Chick)
add("days", Reaction ~ Days, sleep, sleep$Subject)
add("days with gaps", Reaction ~ Days, gaps, gaps$Subject)
add("subjects", Reaction ~ Days + Subject, sleep, sleep$Subject)
add("subjects with gaps", Reaction ~ Days + Subject, gaps, gaps$Subject)
add("weighted subjects", Reaction ~ Days + Subject, gaps, gaps$Subject, gaps$w)
add("robust", Postwt ~ Treat + Prewt, patients)
add("weights", Postwt ~ Treat, patients, weights = patients$w)
add("weights and a covariate", Postwt ~ Treat + Prewt, patients, weights = patients$w)
add("weighted clusters", weight ~ Diet + Time, chicks, chicks$Chick, chicks$w)
add("whole plots", yield ~ variety + nitrogen + block, oats, oats$plot)
add("subplots", yield ~ nitrogen + variety + block, oats, oats$plot)

write.csv(found, "tests/reference/sandwiches.csv", row.names = FALSE)
