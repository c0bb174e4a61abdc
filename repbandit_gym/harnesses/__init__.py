"""Running a study through the tools that people grade models with. Each tool is an extra, imported late."""
