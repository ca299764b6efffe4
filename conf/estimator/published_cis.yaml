# Algorithm 1 of Ahn and Zheng.
name: cis
refine: false
