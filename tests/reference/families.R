# Writes stepdown.csv, genes.csv and moderated.csv. Run from the top of the checkout:
#   Rscript tests/reference/families.R
suppressMessages({library(multcomp); library(limma)})
set.seed(1)
table_of <- function(name) read.csv(file.path("examples/data", paste0(name, ".csv")), stringsAsFactors = TRUE)
keep <- function(rows, name) write.csv(rows, file.path("tests/reference", name), row.names = FALSE, quote = FALSE)

steps <- function(case, fit, contrasts, alternative = "two.sided") {
  test <- adjusted("free", maxpts = 5e5, abseps = 2e-4)
  found <- summary(glht(fit, contrasts, alternative = alternative), test = test)$test
  data.frame(case, estimate = signif(found$coefficients, 10), level = round(as.numeric(found$pvalues), 5))
}
chicks <- lm(weight ~ feed, table_of("chickwts"))
growth <- transform(subset(table_of("chickweight"), Time == 14), Diet = factor(Diet))
keep(rbind(
  steps("pairs", chicks, mcp(feed = "Tukey")),
  steps("control", chicks, mcp(feed = "Dunnett")),
  steps("lower", chicks, mcp(feed = "Dunnett"), "less"),
  steps("higher", chicks, mcp(feed = "Tukey"), "greater"),
  steps("covariate", lm(Postwt ~ Treat + Prewt, table_of("anorexia")), mcp(Treat = "Tukey")),
  steps("monotone", lm(weight ~ Diet, growth), mcp(Diet = contrMat(table(growth$Diet), "Marcus")))
), "stepdown.csv")

# 120 genes in four pairs of samples, with a few values missing and one gene that never varies.
arm <- factor(rep(c("a", "b"), each = 4)); pair <- factor(rep(1:4, 2)); age <- c(31, 45, 52, 28, 39, 61, 33, 47)
y <- matrix(rnorm(960), 120) * sqrt(0.3 * 5 / rchisq(120, 5)) + outer(c(rnorm(20, 0, 2), rep(0, 100)), arm == "b")
y <- round(y + 8, 2); y[cbind(c(3, 9, 9, 40), c(1, 2, 7, 8))] <- NA; y[120, ] <- 5
colnames(y) <- paste0("s", 1:8); keep(y, "genes.csv")
moderated <- function(case, fit, column) {
  fit <- suppressWarnings(eBayes(fit))
  se <- sqrt(fit$s2.post) * fit$stdev.unscaled[, column]
  data.frame(case, se = signif(se, 9), df = signif(fit$df.total, 9), level = signif(fit$p.value[, column], 9),
             adjusted = signif(topTable(fit, column, Inf, sort.by = "none")$adj.P.Val, 9))
}
keep(rbind(
  moderated("groups", lmFit(y, model.matrix(~ arm)), 2),
  moderated("covariate", lmFit(y, model.matrix(~ arm + age)), 2),
  moderated("pairs", lmFit(y[, 5:8] - y[, 1:4]), 1)
), "moderated.csv")
