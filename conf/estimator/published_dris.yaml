# The algorithm of Ahn, Chen and Zheng.
name: dris
refine: false
two_step: null  # or the baseline of Ahn and Zheng: crude_crude, crude_cis, cis_crude or cis_cis
