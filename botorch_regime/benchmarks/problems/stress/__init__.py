"""Problems that are hard for the search: many decisions, walls, penalties and wide bounds."""
