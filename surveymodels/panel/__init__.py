"""Link-relative estimation of growth and levels in a business panel."""
