package tpm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// listHandles returns the handles in use from first to last.
func listHandles(conn transport.TPM, first, last tpm2.TPMHandle) (found []tpm2.TPMHandle, err error) {
	const most = 64
	for first <= last {
		response, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(first), PropertyCount: most}.Execute(conn)
		if err != nil {
			return nil, fmt.Errorf("list the handles from %#x: %w", uint32(first), err)
		}
		list, err := response.CapabilityData.Data.Handles()
		if err != nil {
			return nil, err
		}
		found = append(found, list.Handle...)
		if !response.MoreData || len(list.Handle) == 0 || found[len(found)-1] < first {
			break
		}
		first = found[len(found)-1] + 1
	}
	return slices.DeleteFunc(found, func(h tpm2.TPMHandle) bool { return h > last }), nil
}

// readNV returns the content of an index that anyone may read, or nil if it was never written.
func readNV(conn transport.TPM, index tpm2.TPMHandle) (data []byte, err error) {
	// Every TPM's buffer holds this much.
	const piece = 512
	read, err := tpm2.NVReadPublic{NVIndex: index}.Execute(conn)
	if err != nil {
		return nil, fmt.Errorf("NV index %#x: %w", uint32(index), err)
	}
	public, err := read.NVPublic.Contents()
	if err != nil || !public.Attributes.Written {
		return nil, err
	}
	// A wrong guess at a password would count towards the TPM's lockout, unless the index is exempt. The owner always is.
	authority := tpm2.AuthHandle{Handle: tpm2.TPMRHOwner, Auth: tpm2.PasswordAuth(nil)}
	if public.Attributes.AuthRead && public.Attributes.NoDA {
		authority.Handle, authority.Name = index, read.NVName
	}
	for len(data) < int(public.DataSize) {
		response, err := tpm2.NVRead{
			AuthHandle: authority, NVIndex: tpm2.NamedHandle{Handle: index, Name: read.NVName},
			Offset: uint16(len(data)), Size: min(piece, public.DataSize-uint16(len(data))),
		}.Execute(conn)
		if err == nil && len(response.Data.Buffer) == 0 {
			err = errors.New("the TPM gave no data")
		}
		if err != nil {
			return nil, fmt.Errorf("NV index %#x: %w", uint32(index), err)
		}
		data = append(data, response.Data.Buffer...)
	}
	return data, nil
}
