# Writes the tables that benchmarks/classes.py reads: Rscript benchmarks/class_data.R DATA/classes
folder <- commandArgs(trailingOnly = TRUE)[1]
sets <- list(
  mlbench = c("Vehicle", "Soybean", "DNA", "Satellite", "Glass", "Ionosphere", "HouseVotes84"),
  modeldata = c("attrition", "credit_data", "hpc_data", "leaf_id_flavia", "stackoverflow")
)
for (package in names(sets)) for (name in sets[[package]]) {
  data(list = name, package = package)
  write.csv(as.data.frame(get(name)), file.path(folder, paste0(name, ".csv")), row.names = FALSE, na = "")
}
