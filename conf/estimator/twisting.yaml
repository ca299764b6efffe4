# Normals moved to the nearest point of a convex event.
name: twisting
stratified: false
