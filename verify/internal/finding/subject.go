package finding

// About reports whether the case has that subject, as far as it keeps its own.
func (c *Case) About(s Subject) bool {
	return c.Device == clip(s.Device, maxText) && c.Rule == clip(s.Rule, maxText)
}

// Clipped reports whether the case may have only the start of its subject.
func (c *Case) Clipped() bool { return max(len(c.Device), len(c.Rule)) > maxText-len("...")-4 }
