"""Tools that know no geodesy: tasks, threads, compiled loops, limits and files."""
