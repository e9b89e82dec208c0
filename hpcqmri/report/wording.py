"""What a methods paragraph calls the options of a job, and the papers that it cites for them."""

DEEPBET = (
    "Fisch L, Zumdick S, Barkhau C, et al. deepbet: fast brain extraction of T1-weighted MRI using convolutional neural"
    " networks. Comput Biol Med 2024;179:108845"
)
SYN = (
    "Avants BB, Epstein CL, Grossman M, Gee JC. Symmetric diffeomorphic image registration with cross-correlation. Med"
    " Image Anal 2008;12:26-41"
)
TISSUE_SMOOTHING = (
    "Draganski B, Ashburner J, Hutton C, et al. Regional specificity of MRI contrast parameter changes in normal ageing"
    " revealed by voxel-based quantification (VBQ). NeuroImage 2011;55:1423-1434"
)
REGULARIZATIONS = {
    "chi2": "Tikhonov regularisation that raised the misfit by a factor of {chi2_factor}",
    "lcurve": "Tikhonov regularisation chosen by the L-curve",
    "gcv": "Tikhonov regularisation chosen by generalised cross-validation",
    "fixed": "a fixed Tikhonov weight of {weight}",
    "discrepancy": "Tikhonov regularisation that raised the misfit to the noise",
    "none": "no regularisation",
}
B1_METHODS = {
    "afi": "actual flip-angle imaging",
    "dam": "the double-angle method",
    "tfl": "a turbo-FLASH scan with a preconditioning pulse",
    "epi": "spin and stimulated echoes with an echo-planar read-out",
}
B1_REFERENCES = {
    "afi": (
        "Yarnykh VL. Actual flip-angle imaging in the pulsed steady state: a method for rapid three-dimensional mapping"
        " of the transmitted radiofrequency field. Magn Reson Med 2007;57:192-200",
    ),
    "epi": (
        "Jiru F, Klose U. Fast 3D radiofrequency field mapping using echo-planar imaging. Magn Reson Med"
        " 2006;56:1375-1379",
        "Lutti A, Hutton C, Finsterbusch J, Helms G, Weiskopf N. Optimization and validation of methods for mapping of"
        " the radiofrequency transmit field at 3T. Magn Reson Med 2010;64:229-238",
    ),
}
