"""Model files of other tools: SBML and XPPAUT, each translated to equation text."""
