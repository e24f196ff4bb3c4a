package schema

// Views returns the names of all views. Each has the column host.
func Views() (names []string, err error) {
	for version := 1; version <= Version; version++ {
		statements, err := Layout{}.Statements(version)
		if err != nil {
			return nil, err
		}
		for _, statement := range statements {
			if kind, name := Created(statement); kind == "VIEW" {
				names = append(names, name)
			}
		}
	}
	return names, nil
}
