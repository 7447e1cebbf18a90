# Logistic and Poisson models by glm and emmeans, for tests/estimators/test_adjusted_rates.py.
# Run from the project's root: Rscript tests/reference/rates.R
suppressMessages({library(emmeans); library(MASS)})
options(contrasts = c("contr.treatment", "contr.poly"))
insurance <- read.csv("examples/data/insurance.csv")
insurance$Age <- relevel(factor(insurance$Age), "<25")
admissions <- read.csv("examples/data/admissions.csv")
admissions$Gender <- relevel(factor(admissions$Gender), "Male")
anorexia <- transform(read.csv("examples/data/anorexia.csv"), gained = Postwt > Prewt)

row <- function(case, name, estimate, se = NA, lower = NA, upper = NA) {
  data.frame(case, name, estimate, se, lower, upper)
}
profiled <- function(case, fit, pattern) {
  own <- grep(pattern, names(coef(fit)), value = TRUE)
  ends <- matrix(suppressMessages(confint(fit, own)), ncol = 2)
  row(case, sub(pattern, "", own), coef(fit)[own], sqrt(diag(vcov(fit)))[own], ends[, 1], ends[, 2])
}
contrasted <- function(case, grid, names) with(summary(grid), row(case, names, estimate, SE))
dropped <- function(case, fit) {
  table <- drop1(fit, . ~ ., test = "LRT")[-1, ]
  row(case, rownames(table), table$LRT, lower = table$`Pr(>Chi)`)
}

claims <- glm(Claims ~ Age + Group + factor(District) + offset(log(Holders)), poisson, insurance)
added <- glm(cbind(Admitted, Applied - Admitted) ~ Gender + Dept, binomial, admissions)
crossed <- update(added, . ~ Gender * Dept, contrasts = list(Gender = contr.sum, Dept = contr.sum))
gain <- glm(gained ~ Treat + Prewt, binomial, anorexia)
slopes <- update(gain, . ~ Treat * Prewt)
found <- rbind(
  profiled("insurance", claims, "^Age"),
  dropped("insurance terms", claims),
  profiled("admissions", added, "^Gender"),
  contrasted("simple", contrast(emmeans(crossed, ~ Gender | Dept), "trt.vs.ctrl"), LETTERS[1:6]),
  contrasted("averaged", contrast(emmeans(crossed, ~ Gender), "trt.vs.ctrl"), "Female"),
  dropped("admissions terms", crossed),
  profiled("slope", gain, "^Pre"),
  contrasted("slopes", contrast(emtrends(slopes, ~ Treat, "Prewt"), "trt.vs.ctrl"), c("Cont", "FT"))
)
write.csv(found, "tests/reference/rates.csv", row.names = FALSE)
