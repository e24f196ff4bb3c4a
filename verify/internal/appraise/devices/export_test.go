package devices

// ForgoShortCut has every event applied by itself.
func (a *Appraiser) ForgoShortCut() { a.noShortCut = true }

// BriefLifeTaken reports whether the short cut has ever read a removal.
func (a *Appraiser) BriefLifeTaken() bool { return a.life.Remove.Device.Named }
