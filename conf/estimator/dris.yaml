# For the worst case of a convex event.
name: dris
refine: true  # false is the algorithm of Ahn, Chen and Zheng
two_step: null  # with refine=false: crude_crude, crude_cis, cis_crude or cis_cis
