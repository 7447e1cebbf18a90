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
