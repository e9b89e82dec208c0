"""The publications that a methods paragraph cites for a model."""

WHITAKER = (
    "Whitaker ST, Nataraj G, Nielsen JF, Fessler JA. Myelin water fraction estimation using small-tip fast recovery"
    " MRI. Magn Reson Med 2020, doi:10.1002/mrm.28259"
)
HENKELMAN = (
    "Henkelman RM, Huang X, Xiang QS, Stanisz GJ, Swanson SD, Bronskill MJ. Quantitative interpretation of"
    " magnetization transfer. Magn Reson Med 1993, doi:10.1002/mrm.1910290607"
)
