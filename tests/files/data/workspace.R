# Writes workspace.RData, whose data are synthetic. Run it in this folder.
odd <- data.frame(
  h = c("a", "b", NA),
  added = addNA(factor(c("x", NA, "z"))),
  day = as.Date(c("2024-03-01", "9999-12-31", NA)),
  rome = as.POSIXct(c("2024-03-01 00:00", "2024-07-01 12:30", NA), tz = "Europe/Rome"),
  bytes = as.raw(1:3)
)
odd$whole <- as.character(c(100000L, NA, 120000L))
odd$real <- as.character(c(1e5, NA, 0.1 + 0.2))
odd$western <- iconv(c("Z\u00fcrich", "x", "y"), "UTF-8", "latin1")
odd$scaled <- scale(1:3)
odd$y <- cbind(mean = 4:6, sd = 7:9)
odd$inner <- data.frame(u = 1:3)
odd$lists <- list(1, c("p", "q"), NULL)
spss <- function(values, ...) {
  structure(values, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr"))
}
odd$income <- spss(c(999, -2, 40), na_values = 999, na_range = c(-9, -1), labels = c(Refused = 999))
odd$region <- spss(c("n", "s", "e"), labels = c(North = "n", South = "s"))

strata <- cbind(N = c(a = 50, b = 60), sd = 1:2)
plain <- function(x) x + 1
compiled <- compiler::cmpfun(function(x) for (i in x) print(i))
borrowed <- lapply
noise <- as.raw(1:4)
save(plain, compiled, borrowed, noise, strata, odd, file = "workspace.RData")
