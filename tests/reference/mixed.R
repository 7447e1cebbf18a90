# Writes mixed.csv. Run from the top of the checkout:
#   Rscript tests/reference/mixed.R
suppressMessages({library(lmerTest); library(nlme); library(emmeans)})
table_of <- function(name) read.csv(file.path("examples/data", paste0(name, ".csv")), stringsAsFactors = TRUE)

# Made-up subjects and items, which the tests make in the same way.
i <- 0:239
crossed <- data.frame(subject = i %/% 12, item = i %% 12)
crossed <- transform(crossed, x = (subject + item) %% 2, kind = item %% 3)
crossed$y <- with(crossed, sin(i^2) + sin(subject^2) + cos(item^2) + x * (cos(subject^3) + sin(item^3)))
oats <- transform(table_of("oats"), plot = interaction(block, variety))
machines <- transform(table_of("machines"), pair = interaction(Worker, Machine))

models <- list(
  oats = list(oats, yield ~ variety * factor(nitrogen) + (1 | block) + (1 | plot)),
  sleepstudy = list(table_of("sleepstudy"), Reaction ~ Days + (Days | Subject)),
  uncorrelated = list(table_of("sleepstudy"), Reaction ~ Days + (1 | Subject) + (0 + Days | Subject)),
  machines = list(machines, score ~ Machine + (1 | Worker) + (1 | pair)),
  machine_slopes = list(machines, score ~ Machine + (Machine | Worker)),
  chickweight = list(table_of("chickweight"), weight ~ factor(Diet) * Time + (Time | Chick)),
  crossed = list(crossed, y ~ factor(kind) + x + (x | item) + (x | subject)),
  zero = list(transform(crossed, y = y - ave(y, item)), y ~ factor(kind) + x + (1 | item) + (1 | subject))
)
thinned <- function(data) data[seq_len(nrow(data)) %% 7 != 0 & seq_len(nrow(data)) %% 11 != 0, ]
rows <- NULL
keep <- function(model, gaps, ...) for (quantity in names(list(...)))
  rows <<- rbind(rows, data.frame(model, gaps, quantity, values = paste(signif(list(...)[[quantity]], 8), collapse = " ")))

for (gaps in c(FALSE, TRUE)) {
  for (name in names(models)) {
    data <- if (gaps) thinned(models[[name]][[1]]) else models[[name]][[1]]
    fit <- lmer(models[[name]][[2]], data, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
    table <- coef(summary(fit))
    slopes <- diag(nrow(table))[-1, , drop = FALSE]  # every coefficient but the intercept
    test <- contestMD(fit, slopes)
    corrected <- pbkrtest::KRmodcomp(fit, slopes)$stats
    keep(name, gaps, estimate = table[, 1], se = table[, 2], df = table[, 3],
         f = c(test$`F value`, test$DenDF), deviance = REMLcrit(fit), singular = as.numeric(isSingular(fit)),
         variances = sort(c(unlist(lapply(VarCorr(fit), diag)), sigma(fit)^2)), residuals = head(resid(fit), 3),
         corrected_se = sqrt(diag(as.matrix(pbkrtest::vcovAdj(fit)))), corrected_f = c(corrected$Fstat, corrected$ddf))
  }
  data <- na.omit(table_of("blues"))
  if (gaps) data <- thinned(data)
  fit <- gls(bdi ~ treatment * visit + baseline, data, corSymm(form = ~ as.integer(visit) | patient),
             varIdent(form = ~ 1 | visit), control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  effects <- summary(pairs(emmeans(fit, ~ treatment | visit, data = data, mode = "satterthwaite")))
  keep("blues", gaps, estimate = effects$estimate, se = effects$SE, df = effects$df,
       deviance = -2 * as.numeric(logLik(fit)), variances = diag(getVarCov(fit, individual = "2")))
}
write.csv(rows, "tests/reference/mixed.csv", row.names = FALSE, quote = FALSE)
