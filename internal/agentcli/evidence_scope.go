package agentcli

import (
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// namesShown keeps a long scope from pushing the verdict off the screen. JSON has all names.
const namesShown = 20

type scopeJSON struct {
	Selection         client.Selection `json:"selection"`
	WholeVolume       bool             `json:"whole_volume"`
	Names             []cli.JSONName   `json:"names"`
	Blocks            uint64           `json:"blocks"`
	SmallFiles        uint64           `json:"small_files"`
	VersionBlocks     uint64           `json:"version_blocks"`
	VersionSmallFiles uint64           `json:"version_small_files"`
	Piece             int              `json:"piece,omitempty"`
	Pieces            int              `json:"pieces,omitempty"`
}

func scopeInJSON(s *client.EvidenceScope) scopeJSON {
	names := make([]cli.JSONName, len(s.Names))
	for i, name := range s.Names {
		names[i] = cli.NameInJSON(name)
	}
	return scopeJSON{
		Selection: s.Selection, WholeVolume: len(names) == 0 && s.Selection != client.SelectListed, Names: names,
		Blocks: s.Blocks, SmallFiles: s.SmallFiles, VersionBlocks: s.VersionBlocks, VersionSmallFiles: s.VersionSmallFiles,
		Piece: s.Piece, Pieces: s.Pieces,
	}
}

func printScope(w io.Writer, s *client.EvidenceScope) {
	whole := cli.Count(s.VersionBlocks, "block") + " and " + cli.Count(s.VersionSmallFiles, "small file")
	part := fmt.Sprintf("%s of this version's %s and %s of its %s",
		cli.Number(s.Blocks), cli.Count(s.VersionBlocks, "block"), cli.Number(s.SmallFiles), cli.Count(s.VersionSmallFiles, "small file"))
	switch {
	case s.Selection == client.SelectListed:
		fmt.Fprintf(w, "scope: only positions that the challenger listed, %s\n", part)
	case len(s.Names) == 0:
		fmt.Fprintf(w, "scope: the whole volume in this version, which has %s\n", whole)
	default:
		fmt.Fprintf(w, "scope: only the names below, with %s\n", part)
	}
	for _, name := range s.Names[:min(len(s.Names), namesShown)] {
		fmt.Fprintf(w, "  %s\n", cli.Name(name))
	}
	if len(s.Names) > namesShown {
		fmt.Fprintf(w, "  and %d more, which --json lists\n", len(s.Names)-namesShown)
	}
	if s.Pieces > 0 {
		fmt.Fprintf(w, "this node holds piece %d of %d of each block; the file says nothing of the other nodes\n", s.Piece, s.Pieces)
	}
}

func printConfidence(w io.Writer, s *client.EvidenceScope) {
	switch s.Selection {
	case client.SelectAll:
		fmt.Fprintln(w, "confidence: 100%, because everything in scope was challenged")
	case client.SelectSample:
		fmt.Fprintf(w, "confidence: this was a sample; a loss of %s or more of the scope would have shown with %s confidence\n", percent(s.Loss), percent(s.Confidence))
	case client.SelectListed:
		fmt.Fprintln(w, "confidence: none for the rest of the volume, because the file can't show how the positions were chosen")
	}
	fmt.Fprintln(w, "the challenger chose the seed and the file has no date of its own: trust this only as far as you trust that the seed was random, fresh and tried once")
}
