# Writes factorials.csv, factorial_f.csv and the two simulated example tables. Run from the top of the checkout:
#   Rscript tests/reference/factorials.R
suppressMessages({library(emmeans); library(clubSandwich)})
options(contrasts = c("contr.sum", "contr.poly"))
emm_options(msg.interaction = FALSE)
table_of <- function(name) read.csv(file.path("examples/data", paste0(name, ".csv")), stringsAsFactors = TRUE)

looms <- transform(table_of("warpbreaks"), tension = factor(tension, c("L", "M", "H")))
teeth <- transform(table_of("toothgrowth"), dose = factor(dose))[-c(1:4, 25, 38:40, 60), ]
oats <- transform(table_of("oats"), nitrogen = factor(nitrogen), plot = interaction(block, variety),
                  side = factor(ifelse(block %in% c("I", "II", "III"), "east", "west")))
some_oats <- oats[-c(1, 2, 7, 20, 33, 34, 50, 71), ]
chicks <- transform(table_of("chickweight"), Diet = factor(Diet))
patients <- table_of("anorexia")
ORDERED <- c("tension", "dose", "nitrogen", "Diet")

# Each later level minus an earlier one: neighbours if they are ordered, and else all pairs.
later.emmc <- function(levs, ...) -emmeans:::pairwise.emmc(levs)

term_rows <- function(fit, term, cluster) {
  parts <- strsplit(term, ":")[[1]]
  slope <- parts[sapply(model.frame(fit)[parts], is.numeric)]
  factors <- setdiff(parts, slope)
  grid <- if (length(slope)) emtrends(fit, factors, var = slope) else emmeans(fit, factors)
  made <- contrast(grid, interaction = ifelse(factors %in% ORDERED, "consec", "later"))
  found <- summary(made, adjust = "none")
  rows <- data.frame(term, estimate = found$estimate, se = found$SE, df = found$df)
  if (!is.null(cluster)) {
    robust <- linear_contrast(fit, vcovCR(fit, cluster, "CR2"), made@linfct, test = "Satterthwaite")
    rows[c("se", "df")] <- list(robust$SE, robust$df)
  }
  places <- lapply(found[seq_along(factors)], function(each) match(each, unique(each)))
  rows[do.call(order, places), ]  # the last factor runs fastest
}

contrasts <- tests <- NULL
add <- function(case, formula, data, terms, cluster = NULL, f = is.null(cluster)) {
  fit <- do.call(lm, list(formula, data))
  contrasts <<- rbind(contrasts, cbind(case, do.call(rbind, lapply(terms, term_rows, fit = fit, cluster = cluster))))
  if (f) {
    dropped <- drop1(fit, terms, test = "F")[terms, ]
    tests <<- rbind(tests, data.frame(case, term = terms, statistic = dropped$`F value`, pvalue = dropped$`Pr(>F)`))
  }
}

add("looms", breaks ~ wool * tension, looms, c("wool", "tension", "wool:tension"))
add("unbalanced", len ~ supp * dose, teeth, c("supp", "dose", "supp:dose"))
add("empty cell", breaks ~ wool * tension, subset(looms, wool == "A" | tension != "H"),
    c("wool", "tension", "wool:tension"), f = FALSE)
add("three factors", yield ~ variety * nitrogen * side, some_oats,
    c("variety", "nitrogen", "variety:nitrogen", "side", "variety:side", "nitrogen:side", "variety:nitrogen:side"))
add("blocks", yield ~ block + variety * nitrogen, some_oats, c("variety", "nitrogen", "variety:nitrogen"))
add("additive", yield ~ block + nitrogen + variety, some_oats, c("nitrogen", "variety"))
add("additive, empty cell", breaks ~ wool + tension, subset(looms, wool == "A" | tension != "H"), c("wool", "tension"))
add("two interactions", yield ~ variety * nitrogen + variety * side, some_oats,
    c("variety", "nitrogen", "variety:nitrogen", "side", "variety:side"))
centred <- transform(patients, Prewt = Prewt - mean(Prewt))
add("slopes", Postwt ~ Treat * Prewt, centred, c("Treat", "Treat:Prewt"))
add("robust slopes", Postwt ~ Treat * Prewt, patients, c("Treat", "Treat:Prewt"), seq_len(nrow(patients)))
amounts <- transform(some_oats, nitrogen = as.numeric(as.character(nitrogen)))
amounts$nitrogen <- amounts$nitrogen - mean(amounts$nitrogen)
add("slopes in cells", yield ~ variety * side + variety * nitrogen, amounts,
    c("variety", "side", "variety:side", "variety:nitrogen"))
add("growth", weight ~ Diet * Time, chicks, c("Diet", "Diet:Time"), chicks$Chick)
add("split plot", yield ~ variety * nitrogen + block, oats, c("variety", "nitrogen", "variety:nitrogen"), oats$plot)
add("plots missing", yield ~ variety * nitrogen + block, some_oats, c("variety", "nitrogen", "variety:nitrogen"), some_oats$plot)
add("within subjects", yield ~ variety * nitrogen + block, some_oats, c("variety", "nitrogen", "variety:nitrogen"), some_oats$block)

# Two simulated trials: a three-period crossover with missed visits, and schools assigned to arms.
set.seed(1)
crossover <- expand.grid(period = 1:3, patient = 1:15)
crossover$drug <- LETTERS[1 + (crossover$period + crossover$patient) %% 3]
crossover$y <- round(rnorm(15, 50, 8)[crossover$patient] + crossover$period + 4 * (crossover$drug == "C") + rnorm(45, 0, 2), 1)
crossover <- crossover[-c(3, 17, 18, 40), ]
write.csv(crossover, "examples/data/crossover.csv", row.names = FALSE, quote = FALSE)
add("crossover", y ~ drug + period + patient, data.frame(lapply(crossover[1:3], factor), crossover[4]), "drug", crossover$patient)

school <- rep(1:16, sample(8:24, 16, replace = TRUE))
pupils <- data.frame(school, arm = c("control", "tutoring")[1 + school %% 2],
                     sex = sample(c("F", "M"), length(school), replace = TRUE), before = round(rnorm(school, 50, 10)))
pupils$y <- round(20 + 0.6 * pupils$before + 5 * (school %% 2) + rnorm(16, 0, 3)[school] + rnorm(school, 0, 7))
write.csv(pupils, "examples/data/schools.csv", row.names = FALSE, quote = FALSE)
add("schools", y ~ arm * sex + before, pupils, c("arm", "sex", "arm:sex"), school)

write.csv(contrasts, "tests/reference/factorials.csv", row.names = FALSE)
write.csv(tests, "tests/reference/factorial_f.csv", row.names = FALSE)
