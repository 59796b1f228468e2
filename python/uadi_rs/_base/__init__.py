"""Arrays, small linear algebra, threads and progress. Nothing here knows what a system is."""
