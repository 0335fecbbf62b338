"""From a user's tables and rasters to checked sites, designs and pixels."""
