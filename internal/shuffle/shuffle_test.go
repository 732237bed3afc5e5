package shuffle

import "testing"

func TestEveryNumberComesOnce(t *testing.T) {
	for _, n := range []uint64{1, 2, 3, 255, 256, 257, 1000} {
		order, other, same := New([32]byte{1}, n), New([32]byte{2}, n), uint64(0)
		for turn := range n {
			number := order.At(turn)
			if number >= n || order.TurnOf(number) != turn {
				t.Fatalf("n = %d: turn %d gives %d", n, turn, number)
			}
			if number == other.At(turn) || number == turn {
				same++
			}
		}
		if same > 10 {
			t.Errorf("n = %d: %d turns can be guessed", n, same)
		}
	}
}
