package main

import (
	"testing"

	"github.com/imaflow/imaflow/cmd/internal/program/programtest"
)

func TestEveryFlagHasAVariable(t *testing.T) { programtest.CheckVariables(t, imaflowAgent()) }
