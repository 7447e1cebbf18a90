# Writes the files beside it: Rscript make.R
trial <- data.frame(
  y = c(4.1, 5.2, 4.6, 5.0, 7.9, 8.4, 7.1, 8.8, NA, 3),
  visit = factor(c(rep(c("pre", "post"), each = 4), "pre", NA), c("pre", "post"), ordered = TRUE),
  arm = factor(c(rep(c("placebo", "drug"), each = 4), "drug", NA), c("placebo", "drug")),
  site = c(rep(c("Zürich", "NA"), each = 4), "NA", NA),
  dose = c(rep(c(2L, 10L), each = 4), 2L, NA),
  day = as.Date("2024-03-01") + c(rep(0:1, each = 4), 0, NA),
  time = as.POSIXct("2024-11-03 05:00", "UTC") + 3600 * c(rep(0:1, each = 4), 0, NA),
  cured = c(rep(c(FALSE, TRUE), each = 4), TRUE, NA)
)
attr(trial$time, "tzone") <- "America/New_York"
saveRDS(trial, "trial.rds")
save(trial, file = "trial.RData", compress = "xz")
saveRDS(list(1, "a"), "list.rds")

# Each column after y and g is of another class, and tells the halves apart. Needs haven and bit64.
half <- rep(0:1, each = 4)
classes <- data.frame(y = trial$y[1:8], g = c("a", "b")[half + 1])
classes$scaled <- scale(classes$y, center = 1, scale = 0.5)
classes$big <- bit64::as.integer64(c(1, 2, 3, NA, 11, 12, 13, 12) * 1e9)
classes$arm <- haven::labelled(half + 1L, c(placebo = 1L, drug = 2L))
classes$score <- haven::labelled_spss(
  c(1, 2, 3, 9, 5, 6, 7, -2), c(refused = 9), na_values = 9, na_range = c(-Inf, -1)
)
classes$clock <- as.POSIXlt(trial$time[1:8])
classes$waited <- as.difftime(classes$y, units = "mins")
classes$named <- I(setNames(classes$y, letters[1:8]))
classes$falling <- 8:1
classes$spelt <- as.character(c(1:7, NA))
classes$gaps <- addNA(factor(c(classes$g[-8], NA)))
classes$zoned <- structure(1.7e9 + half, class = c("POSIXct", "POSIXt"), tzone = "Nowhere/Known")
classes$never <- as.Date("2024-03-01") + c(0, Inf)[half + 1]
classes$money <- structure(classes$y * 100, class = "cents")
classes$both <- cbind(classes$y, half)
classes$nested <- data.frame(a = 1:8, b = half)
classes$items <- as.list(1:8)
classes$root <- sqrt(as.complex(-half))
classes$latin <- c("Z\xfcrich", "Bern")[half + 1]
classes$twice <- classes$y
classes$again <- -classes$y
names(classes)[ncol(classes)] <- "twice"
saveRDS(classes, "classes.rds")
double <- function(x) 2 * x
model <- y ~ g
pair <- data.frame(y = c(1, 2), row.names = c("first", "second"))
adder <- (function(by) function(x) x + by)(1)
bytes <- as.raw(1:3)
attached <- as.environment("package:stats")
save(double, model, adder, bytes, attached, pair, file = "workspace.RData")
