# Writes interim.csv: rpact's thresholds for Lan and DeMets' spending functions, at uneven looks.
# Run from this folder: Rscript interim.R
library(rpact)

looks <- list(
  c(0.2, 0.4, 0.6, 0.8, 1), c(0.3, 0.55, 0.65, 1), c(0.15, 0.5, 0.52, 0.9, 1), c(0.9, 1),
  c(0.25, 0.3, 0.35, 0.45, 0.5, 0.65, 0.7, 0.85, 0.95, 1)
)
rows <- list()
for (case in seq_along(looks)) {
  for (boundary in c("obrien-fleming", "pocock")) {
    for (tail in c(0.025, 0.05, 0.005)) {
      design <- getDesignGroupSequential(
        informationRates = looks[[case]], alpha = tail, sided = 1,
        typeOfDesign = if (boundary == "pocock") "asP" else "asOF"
      )
      rows[[length(rows) + 1]] <- data.frame(
        case, boundary, tail, fraction = looks[[case]], threshold = round(design$criticalValues, 6)
      )
    }
  }
}
write.csv(do.call(rbind, rows), "interim.csv", row.names = FALSE, quote = FALSE)
