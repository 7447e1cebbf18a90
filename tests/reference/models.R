# Writes models.csv: whole analyses by lmerTest, nlme, emmeans and multcomp. Run from the top of the
# checkout:  Rscript tests/reference/models.R
suppressMessages({library(lmerTest); library(nlme); library(emmeans); library(multcomp)})
options(contrasts = c("contr.sum", "contr.poly"))
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
set.seed(1)

# Each is a table, the formula for Model, and the terms to compare.
cases <- list(
  c("chickwts", "weight ~ feed", "feed"),
  c("toothgrowth", "len ~ supp * C(dose)", "supp", "dose", "supp:dose"),
  c("warpbreaks", "breaks ~ wool * tension", "wool | tension"),
  c("anorexia", "Postwt ~ Treat + Prewt", "Treat", "Prewt"),
  c("anorexia", "Postwt ~ Treat * Prewt", "Treat", "Prewt", "Treat:Prewt"),
  c("sleep", "extra ~ C(drug) + (1 | patient)", "drug"),
  c("oats", "yield ~ variety * C(nitrogen) + (1 | block / variety)", "variety", "nitrogen", "variety:nitrogen"),
  c("machines", "score ~ Machine + (1 | Worker / Machine)", "Machine"),
  c("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Days"),
  c("sleepstudy", "Reaction ~ Days + (Days | Subject)", "Days"),
  c("chickweight", "weight ~ C(Diet) * Time + (Time | Chick)", "Diet", "Time", "Diet:Time"),
  c("blues", "bdi ~ treatment * visit + baseline + (1 | patient)", "treatment", "visit"),
  c("blues", "bdi ~ treatment * visit + baseline + us(visit | patient)", "treatment | visit")
)

fitted_in_r <- function(text, data) {
  if (grepl("us(", text, fixed = TRUE))
    return(gls(bdi ~ treatment * visit + baseline, data, corSymm(form = ~ as.integer(visit) | patient),
               varIdent(form = ~ 1 | visit), control = glsControl(tolerance = 1e-10, msTol = 1e-12)))
  if (!grepl("|", text, fixed = TRUE)) return(lm(as.formula(text), data))
  lmer(as.formula(text), data, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
}

type_three <- function(fit) {
  if (inherits(fit, "merMod")) return(anova(fit)[c("F value", "NumDF", "DenDF")])
  if (inherits(fit, "gls")) return(cbind(anova(fit, type = "marginal")[-1, c("F-value", "numDF")], NA))
  cbind(drop1(fit, . ~ ., test = "F")[-1, c("F value", "Df")], df.residual(fit))
}

compared <- function(fit, term, data) {
  parts <- all.vars(as.formula(paste("~", term)))
  slope <- Filter(function(x) is.numeric(data[[x]]), parts)
  grid <- as.formula(paste("~", if (length(slope)) c(setdiff(parts, slope), "1")[1] else term))
  means <- if (length(slope)) emtrends(fit, grid, var = slope, data = data) else emmeans(fit, grid, data = data)
  if (identical(parts, slope)) return(cbind(summary(means)[2:4], NA))
  found <- update(contrast(means, interaction = "revpairwise"), by = NULL)
  table <- summary(found)
  # multcomp takes one whole number of df, so its levels serve only where that is exact.
  exact <- all(abs(table$df - round(table$df[1])) < 1e-3) && nrow(table) > 1
  level <- NA
  if (exact) {
    test <- glht(parm(table$estimate, vcov(found)), diag(nrow(table)), df = round(table$df[1]))
    level <- as.vector(summary(test, adjusted("free", abseps = 1e-4, maxpts = 2e5))$test$pvalues)
  }
  cbind(table[c("estimate", "SE", "df")], level)
}

rows <- NULL
for (case in cases) for (gaps in c(FALSE, TRUE)) {
  data <- read.csv(file.path("examples/data", paste0(case[1], ".csv")), stringsAsFactors = TRUE)
  if (gaps) data <- data[seq_len(nrow(data)) %% 7 != 0 & seq_len(nrow(data)) %% 11 != 0, ]
  data <- na.omit(data)
  text <- gsub("C\\((\\w+)\\)", "\\1", case[2])
  for (name in all.vars(as.formula(text))[-1]) {
    is_label <- grepl(sprintf("C\\(%s\\)|\\| %s", name, name), case[2]) || is.factor(data[[name]])
    data[[name]] <- if (is_label) factor(data[[name]]) else data[[name]] - mean(data[[name]])
  }
  fit <- fitted_in_r(text, data)
  keep <- function(kind, term, values) rows <<- rbind(rows, data.frame(
    table = case[1], formula = case[2], gaps, kind, term,
    setNames(signif(as.data.frame(as.matrix(as.data.frame(values))), 7), c("value", "spread", "df", "level"))))
  tests <- type_three(fit)
  keep("test", rownames(tests), cbind(tests, NA))
  for (term in case[-(1:2)]) keep("comparison", term, compared(fit, term, data))
}
write.csv(rows, "tests/reference/models.csv", row.names = FALSE, quote = FALSE, na = "")
