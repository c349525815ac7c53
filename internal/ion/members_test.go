package ion

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/internal/member"
)

func TestAStatusWithManyMembersFits(t *testing.T) {
	for count, listsAll := range map[int]bool{64: true, 5000: false} {
		var state member.State
		for i := range count {
			state.View.Members = append(state.View.Members, member.Member{ID: member.ID(i + 1), Address: fmt.Sprintf("ion%04d.cluster.example.org:7600", i)})
		}
		state.View.Members[count-1].Objection = "an old client"
		s := Status{Membership: new(Membership), Clients: slices.Repeat([]ClientStatus{{}}, 4*maxClients)}
		s.Membership.describe(state)
		var got Status
		text := s.text()
		if err := json.Unmarshal(text, &got); err != nil || len(text) > maxStatus {
			t.Fatalf("%d bytes: %v", len(text), err)
		}
		if m := got.Membership; m.Count != count || (len(m.Members) == count) != listsAll || m.Members[0].Objection == "" || len(got.Clients) == 0 {
			t.Errorf("of %d members it counts %d and lists %d, beside %d clients", count, m.Count, len(m.Members), len(got.Clients))
		}
	}
}

func TestAWildcardIsNotAdvertised(t *testing.T) {
	host, err := os.Hostname()
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string]string{"[::]:7600": host + ":7600", "0.0.0.0:1": host + ":1", "[::1]:2": "[::1]:2", "unix:/run/s": "unix:/run/s"} {
		if got := reachable(address); got != want {
			t.Errorf("%s becomes %s, want %s", address, got, want)
		}
	}
}
