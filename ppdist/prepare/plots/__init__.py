"""From a table of plots and a Model to the arrays that a fit takes."""
