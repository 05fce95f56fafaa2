"""Least-squares adjustment in a finite basis."""
